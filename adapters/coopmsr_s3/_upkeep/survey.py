"""Compares what the listings show of an object with what its manifest says should be there."""

from collections.abc import Collection
from dataclasses import dataclass, field

from coopmsr_s3._catalog.current import CurrentVersion, find_current, verify_copies
from coopmsr_s3._catalog.listings import COMMITS, KeyListing, ListedName
from coopmsr_s3._catalog.roster import Roster, name_nodes, unreachable
from coopmsr_s3._errors import Damaged, DataLostError, NodeFailure, UnavailableError
from coopmsr_s3._format.documents import Manifest
from coopmsr_s3._format.names import Kind
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import RangeIgnored
from coopmsr_s3._objects.shards import bad_shard
from coopmsr_s3._reports import Health, Problem, worst
from coopmsr_s3._upkeep.stripe_state import StripeState


@dataclass
class ObjectSurvey:
    """One key's current version. `current` is None if there is none, or if `error` hides it."""

    listing: KeyListing
    silent: dict[int, NodeFailure]
    """The nodes of which it is not known whether they have a good manifest or tombstone."""
    current: CurrentVersion | None = None
    error: DataLostError | UnavailableError | None = None
    stripes: list[StripeState] = field(default_factory=list)
    lacking: set[int] = field(default_factory=set)
    """The nodes that answered and have no good copy of the manifest or tombstone."""
    problems: list[Problem] = field(default_factory=list)

    @property
    def health(self) -> Health:
        if self.error:
            lost = isinstance(self.error, DataLostError)
            return Health.UNRECOVERABLE if lost else Health.UNAVAILABLE
        incomplete = self.current and (self.lacking or self.silent)
        copies = Health.DEGRADED if incomplete else Health.HEALTHY
        return worst(copies, *{state.health for state in self.stripes})

    @property
    def is_readable(self) -> bool:
        return self.health in (Health.HEALTHY, Health.DEGRADED)

    @property
    def is_a_failed_write(self) -> bool:
        """It looked whole in the listings, and should have been passed over."""
        return bool(self.current and self.current.unacknowledged) and not self.is_readable

    @property
    def incomplete_nodes(self) -> set[int]:
        return self.lacking.union(*(state.bad for state in self.stripes))

    @property
    def failures(self) -> dict[int, NodeFailure]:
        found = {index: why for state in self.stripes for index, why in state.unreachable.items()}
        return self.silent | found

    @property
    def orphans(self) -> list[str]:
        """The versions above the current one that have shards and nothing that claims them."""
        listing, floor = self.listing, self.current.name.version if self.current else ""
        versions = {e.name.version for e in listing.entries if e.name.kind is Kind.SHARD}
        return [v for v in sorted(versions) if v > floor and not listing.of(v, *COMMITS, Kind.VOID)]


def survey(
    roster: Roster,
    listing: KeyListing,
    scope: frozenset[int] = frozenset(),
    *,
    deep: bool = False,
    unreadable: Collection[str] = (),
) -> ObjectSurvey:
    silent = set(range(len(roster.nodes))) - listing.answered
    found = ObjectSurvey(listing, {index: _why(roster, index) for index in silent})
    try:
        current = found.current = find_current(roster, listing, unreadable)
    except (DataLostError, UnavailableError) as error:
        found.error = error
        return found
    if not current:
        return found
    absent = set(listing.answered) - {entry.node for entry in current.copies}
    found.lacking = set(absent)
    if current.manifest:
        verify_copies(roster, current, every=deep)
        found.lacking |= current.damaged.keys()
        found.problems += current.problems(roster)
        absent |= _add_stripes(roster, found, current.manifest, scope, deep)
        found.silent |= {i: _why(roster, i) for i in current.unread - current.damaged.keys()}
    if absent:
        what = "parts of" if current.manifest else "the deletion of"
        text = f"{what} {listing.key!r}: missing on {name_nodes(absent)}"
        found.problems.append(Problem("missing", text, listing.key, tuple(sorted(absent))))
    return found


def _why(roster: Roster, index: int) -> NodeFailure:
    return roster.down.get(index) or NodeFailure("failed a request")


def _add_stripes(
    roster: Roster, found: ObjectSurvey, manifest: Manifest, scope: frozenset[int], deep: bool
) -> set[int]:
    """Return the nodes on which a shard is missing."""
    shards = {(e.name.number, e.node): e for e in found.listing.of(manifest.version, Kind.SHARD)}
    missing = set()
    for index in range(len(manifest.constructions)):
        stripe = manifest.stripe(index)
        expected = stripe.shard_size
        state = StripeState(stripe, scope, set(), dict(found.silent), needs_audit=deep)
        for node in sorted(found.listing.answered):
            if not (shard := shards.get((index, node))):
                state.bad.add(node)
                missing.add(node)
            elif shard.listed.size != expected:
                state.bad.add(node)
                why = f"has {shard.listed.size} bytes instead of {expected}"
                found.problems.append(bad_shard(roster.nodes[node], stripe, why))
            elif shard.listed.archive_class and (failure := _try_reading(roster, shard)):
                state.unreachable[node] = failure
                found.problems.append(unreachable(roster.nodes[node], failure))
        found.stripes.append(state)
    return missing


def _try_reading(roster: Roster, shard: ListedName) -> NodeFailure | None:
    """A listing shows an archive's class also while the object is restored."""
    node, first_byte = roster.nodes[shard.node], memoryview(bytearray(1))
    try:
        node.read_shard(shard.name, shard.listed.size, [(0, 1)], first_byte, Meter())
    except NodeFailure as failure:
        return failure.copy()
    except (Damaged, RangeIgnored):
        pass
    return None
