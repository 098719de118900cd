"""Compares what the listings show of an object with what its manifest says should be there."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from coopmsr_s3._case import Case
from coopmsr_s3._catalog import Record
from coopmsr_s3._current import Current, find_current, verify_copies
from coopmsr_s3._documents import Manifest
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._names import Kind
from coopmsr_s3._reports import Health, Problem, worst
from coopmsr_s3._roster import Roster, name_nodes
from coopmsr_s3._shards import bad_shard


@dataclass
class Survey:
    """One key's current version. `current` is None if there is none, or if `error` hides it."""

    record: Record
    current: Current | None = None
    error: DataLostError | UnavailableError | None = None
    cases: list[Case] = field(default_factory=list)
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
        return worst(copies, *(case.health for case in self.cases))


def survey(roster: Roster, record: Record, scope: frozenset[int], *, deep: bool) -> Survey:
    try:
        current = find_current(roster, record)
    except (DataLostError, UnavailableError) as error:
        return Survey(record, error=error)
    found = Survey(record, current)
    if not current:
        return found
    silent = set(range(len(roster.nodes))) - record.witnesses
    absent = set(record.witnesses) - {entry.node for entry in current.copies}
    found.lacking = set(absent)
    if current.manifest:
        verify_copies(roster, current, every=deep)
        found.lacking |= current.damaged.keys()
        found.problems += current.problems(roster)
        for case, missing in _cases(roster, found, current.manifest, scope, silent):
            case.needs_audit = deep
            found.cases.append(case)
            absent |= missing
    found.unsure = silent | current.unread
    if absent:
        what = "parts of" if current.manifest else "the deletion of"
        text = f"{what} {record.key!r}: missing on {name_nodes(absent)}"
        found.problems.append(Problem("missing", text, record.key, tuple(sorted(absent))))
    return found


def _cases(
    roster: Roster, found: Survey, manifest: Manifest, scope: frozenset[int], silent: set[int]
) -> Iterator[tuple[Case, set[int]]]:
    sizes = {
        (entry.name.number, entry.node): entry.listed.size
        for entry in found.record.entries
        if entry.name.kind is Kind.SHARD and entry.name.version == manifest.version
    }
    for index in range(len(manifest.constructions)):
        stripe = manifest.stripe(index)
        expected = stripe.shard_size
        bad = {node for node in found.record.witnesses if sizes.get((index, node)) != expected}
        missing = {node for node in bad if (index, node) not in sizes}
        for node in sorted(bad - missing):
            why = f"has {sizes[index, node]} bytes instead of {expected}"
            found.problems.append(bad_shard(roster.nodes[node], stripe, why))
        yield Case(stripe, scope, bad, set(silent)), missing
