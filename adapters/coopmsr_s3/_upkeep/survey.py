"""Compares what the listings show of an object with what its manifest says should be there."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from coopmsr_s3._catalog.current import CurrentVersion, find_current, verify_copies
from coopmsr_s3._catalog.listings import KeyListing
from coopmsr_s3._catalog.roster import Roster, name_nodes
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._format.documents import Manifest
from coopmsr_s3._format.names import Kind
from coopmsr_s3._objects.shards import bad_shard
from coopmsr_s3._reports import Health, Problem, worst
from coopmsr_s3._upkeep.stripe_state import StripeState


@dataclass
class ObjectSurvey:
    """One key's current version. `current` is None if there is none, or if `error` hides it."""

    listing: KeyListing
    current: CurrentVersion | None = None
    error: DataLostError | UnavailableError | None = None
    states: list[StripeState] = field(default_factory=list)
    lacking: set[int] = field(default_factory=set)
    """The nodes that answered and have no good copy of the manifest or tombstone."""
    unsure: set[int] = field(default_factory=set)
    problems: list[Problem] = field(default_factory=list)

    @property
    def health(self) -> Health:
        if self.error:
            lost = isinstance(self.error, DataLostError)
            return Health.UNRECOVERABLE if lost else Health.UNAVAILABLE
        copies = Health.DEGRADED if self.lacking or self.unsure else Health.HEALTHY
        return worst(copies, *(state.health for state in self.states))


def survey(
    roster: Roster, listing: KeyListing, scope: frozenset[int], *, deep: bool
) -> ObjectSurvey:
    try:
        current = find_current(roster, listing)
    except (DataLostError, UnavailableError) as error:
        return ObjectSurvey(listing, error=error)
    found = ObjectSurvey(listing, current)
    if not current:
        return found
    silent = set(range(len(roster.nodes))) - listing.witnesses
    absent = set(listing.witnesses) - {entry.node for entry in current.copies}
    found.lacking = set(absent)
    if current.manifest:
        verify_copies(roster, current, every=deep)
        found.lacking |= current.damaged.keys()
        found.problems += current.problems(roster)
        for state, missing in _states(roster, found, current.manifest, scope, silent):
            state.needs_audit = deep
            found.states.append(state)
            absent |= missing
    found.unsure = silent | current.unread
    if absent:
        what = "parts of" if current.manifest else "the deletion of"
        text = f"{what} {listing.key!r}: missing on {name_nodes(absent)}"
        found.problems.append(Problem("missing", text, listing.key, tuple(sorted(absent))))
    return found


def _states(
    roster: Roster, found: ObjectSurvey, manifest: Manifest, scope: frozenset[int], silent: set[int]
) -> Iterator[tuple[StripeState, set[int]]]:
    sizes = {
        (entry.name.number, entry.node): entry.listed.size
        for entry in found.listing.entries
        if entry.name.kind is Kind.SHARD and entry.name.version == manifest.version
    }
    for index in range(len(manifest.constructions)):
        stripe = manifest.stripe(index)
        expected = stripe.shard_size
        bad = {node for node in found.listing.witnesses if sizes.get((index, node)) != expected}
        missing = {node for node in bad if (index, node) not in sizes}
        for node in sorted(bad - missing):
            why = f"has {sizes[index, node]} bytes instead of {expected}"
            found.problems.append(bad_shard(roster.nodes[node], stripe, why))
        yield StripeState(stripe, scope, bad, set(silent)), missing
