"""Compares what the listings show of an object with what its manifest says should be there."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from coopmsr_s3._catalog.contents import holdings, index_copies
from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.current import Commit, find_current
from coopmsr_s3._catalog.listings import KeyListing
from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import Damaged, DataLostError, NodeFailure, UnavailableError
from coopmsr_s3._format.layouts import Row
from coopmsr_s3._format.manifests import Extent, Manifest, Stripe
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.bucket import ListedObject
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import RangeIgnored
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Health, Problem, worst
from coopmsr_s3._stripes.shards import bad_shard
from coopmsr_s3._upkeep.stripe_state import StripeState


@dataclass
class ObjectSurvey:
    """One key's current version. `current` is None if there is none, or if `error` hides it."""

    roster: Roster
    epoch: int
    row: Row
    """As it was surveyed. The roster may go on to a later layout."""
    listing: KeyListing
    silent: dict[int, NodeFailure]
    """The nodes of which it is not known whether they have a good manifest or tombstone."""
    current: Commit | None = None
    error: DataLostError | UnavailableError | None = None
    stripes: list[StripeState] = field(default_factory=list)
    lacking: set[int] = field(default_factory=set)
    """The nodes that answered and have no good copy of the manifest or tombstone, or of an
    index.
    """
    lacking_indexes: dict[Extent, set[int]] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    orphans: int = 0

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

    def may_have_moved(self) -> bool:
        """If so, what seemed missing may only have been freed."""
        return self.roster.has_passed(self.epoch)


def survey(
    roster: Roster,
    listing: KeyListing,
    scope: frozenset[int] = frozenset(),
    *,
    deep: bool = False,
    repairs: bool = False,
    unreadable: Collection[str] = (),
) -> ObjectSurvey:
    silent = set(range(len(roster.nodes))) - listing.answered
    failures = {index: _why(roster, index) for index in silent}
    found = ObjectSurvey(roster, roster.layout.epoch, roster.nodes.row, listing, failures)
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
        # Once a repair has completed a failed write, nothing shows that it may be passed over.
        deep = deep or (repairs and current.is_contested)
        absent |= _add_stripes(roster, found, current.manifest, scope, deep)
        _verify(roster, found, current.read, {e.node: e.listed for e in current.copies}, deep)
    if absent:
        what = "parts of" if current.manifest else "the deletion of"
        text = f"{what} {listing.key!r}: missing on {roster.name(absent)}"
        found.problems.append(Problem("missing", text, listing.key, roster.nodes.numbers(absent)))
    return found


def _why(roster: Roster, index: int) -> NodeFailure:
    return roster.down.get(index) or NodeFailure("failed a request")


def _verify(
    roster: Roster,
    found: ObjectSurvey,
    copies: Copies[Any],
    listed: dict[int, ListedObject],
    deep: bool,
) -> None:
    copies.verify(listed, every=deep)
    found.lacking |= copies.damaged.keys()
    found.problems += copies.problems()
    found.silent |= {i: _why(roster, i) for i in copies.unread - copies.damaged.keys()}


def _add_stripes(
    roster: Roster, found: ObjectSurvey, manifest: Manifest, scope: frozenset[int], deep: bool
) -> set[int]:
    """Return the nodes on which a shard or an index is missing."""
    row, listing = found.row, holdings(roster, found.listing, manifest)
    found.silent |= {i: _why(roster, i) for i in found.listing.answered - listing.answered}
    held, silent = listing.by_name, dict(found.silent)
    missing: set[int] = set()

    def stripes() -> Iterator[Stripe]:
        yield from manifest.stripes()
        for extent in manifest.extents():
            copies, listed = index_copies(roster, manifest, extent), held.get(extent.name, {})
            if not (index := copies.read_any(listed)):
                found.error = copies.failure(bool(silent))
                continue
            _verify(roster, found, copies, listed, deep)
            absent = listing.answered - listed.keys()
            missing.update(absent)
            if lacking := set(absent).union(copies.damaged):
                found.lacking_indexes[extent] = lacking
                found.lacking |= lacking
            yield from index.stripes()

    for stripe in stripes():
        expected, shards = stripe.shard_size, held.get(stripe.name, {})
        # Whole shards are all that upkeep verifies, and the tables of a terabyte are large.
        state = StripeState(replace(stripe, table=b""), row, scope, set(), dict(silent))
        state.needs_audit = deep
        for index in sorted(listing.answered):
            node, shard = roster.nodes[index], shards.get(index)
            if not shard:
                state.bad.add(index)
                missing.add(index)
            elif shard.size != expected:
                state.bad.add(index)
                why = f"has {shard.size} bytes instead of {expected}"
                found.problems.append(bad_shard(node, stripe, why))
            elif shard.is_unreadable:
                state.bad.add(index)
                state.unreadable.add(index)
                found.problems.append(bad_shard(node, stripe, "cannot be read. Check the disk"))
            elif shard.archive_class and (failure := _try_reading(node, stripe.name, expected)):
                state.unreachable[index] = failure
                found.problems.append(unreachable(node, failure))
        found.stripes.append(state)
    return missing


def _try_reading(node: Place, name: Name, size: int) -> NodeFailure | None:
    """A listing shows an archive's class also while the object is restored."""
    try:
        node.read_shard(name, size, [(0, 1)], memoryview(bytearray(1)), Meter())
    except NodeFailure as failure:
        return failure.copy()
    except (Damaged, RangeIgnored):
        pass
    return None
