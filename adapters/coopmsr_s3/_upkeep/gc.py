"""Deletes replaced versions and abandoned writes. Any doubt stops it, and rules are per key.

Tombstones and void marks stay until a newer version replaces them: they are what stops a node that
returns with old contents, or a writer that wakes up, from bringing something back.
"""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby

from coopmsr_s3._catalog.commits import mark
from coopmsr_s3._catalog.current import find_current
from coopmsr_s3._catalog.listings import (
    BOTH_TREES,
    COMMITS,
    TRACES,
    KeyListing,
    ListedName,
    look_up,
    scan,
)
from coopmsr_s3._catalog.members.full_nodes import noted_full
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster, name_nodes, unreachable
from coopmsr_s3._errors import DataLostError, NodeFailure, Retained, UnavailableError
from coopmsr_s3._format.ids import PartId, WriteId
from coopmsr_s3._format.names import PARTS, UPLOADS, Kind, Name
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import GcReport, Problem, Progress
from coopmsr_s3._upkeep.spent_parts import spent_parts
from coopmsr_s3._upkeep.survey import ObjectSurvey, survey

_KEYS_AT_ONCE = 8
_VERDICT_SECONDS = 600  # The most that may pass between a suspect mark and the void that follows.
_STALE_SUSPECT_SECONDS = 3600


@dataclass
class GarbageCollector:
    roster: Roster
    dry_run: bool
    keep_replaced: float
    abandon_after: float
    keep_uploads: float
    _undeletable: dict[int, NodeFailure] = field(default_factory=dict)

    def run(self, progress: Progress) -> GcReport:
        roster, report = self.roster, GcReport(problems=self.roster.log.kept)
        call_roll(roster)
        self._require_every_node()
        if roster.labels.store_id and roster.labels.blank:
            raise UnavailableError(
                "gc needs every node whole, and found no label on "
                f"{name_nodes(roster.labels.blank)}. Run `coopmsr repair` first"
            )
        is_there = not roster.labels.are_all_blank
        listings = scan(roster, "", (*BOTH_TREES, PARTS, UPLOADS))
        for deleted, kept in map_ahead(self._collect, listings, _KEYS_AT_ONCE):
            is_there = True
            report.deleted += len(deleted)
            report.bytes_deleted += sum(entry.listed.size for entry in deleted)
            report.kept += len(kept)
            report.bytes_kept += sum(entry.listed.size for entry in kept)
            progress(1)
        self._require_every_node()
        if self._undeletable:
            index, failure = min(self._undeletable.items())
            raise UnavailableError(
                f"gc freed {report.bytes_deleted:,} bytes, and could not finish on "
                f"{name_nodes(self._undeletable)}. Node {index} {failure}"
            )
        if not is_there:
            roster.log.add(Problem("unavailable", NO_STORE))
        return report

    def _collect(self, listing: KeyListing) -> tuple[list[ListedName], list[ListedName]]:
        """Return what was deleted, and what is not current but had to be kept."""
        of_versions = [e for e in listing.entries if not isinstance(e.name.id, PartId)]
        deleted, kept = self._collect_versions(replace(listing, entries=of_versions))
        if len(of_versions) < len(listing.entries):
            gone = {entry.name for entry in deleted}
            spent, unspent = spent_parts(
                self.roster, listing.key, self.keep_uploads, gone, dry_run=self.dry_run
            )
            freed = self._delete(spent)
            deleted += freed
            kept += [*unspent, *set(spent).difference(freed)]
        return deleted, kept

    def _collect_versions(self, listing: KeyListing) -> tuple[list[ListedName], list[ListedName]]:
        if not _has_leftovers(listing):
            return [], []
        listing = look_up(self.roster, listing.key, BOTH_TREES)
        self._require_every_node()
        found = survey(self.roster, listing)
        current = found.current.name.id if found.current else ""
        settled = self._is_settled(found)
        deleted: list[ListedName] = []
        kept: list[ListedName] = []
        entries_by_version = sorted(listing.entries, key=lambda entry: entry.name.id)
        for version, group in groupby(entries_by_version, key=lambda entry: entry.name.id):
            entries = list(group)
            leftovers = [entry for entry in entries if entry.name.kind is not Kind.VOID]
            ages = [entry.age for entry in listing.of(version, *TRACES, *COMMITS)]
            idle = min(ages, default=math.inf) >= self.abandon_after
            committed = bool(listing.of(version, *COMMITS))
            void = len(leftovers) < len(entries)
            # A commit above the current one was passed over, as a write that failed.
            failed = idle and not found.error and (version > current or not committed)
            if version == current:
                leftovers = garbage = self._spent_marks(listing, version)
            elif version < current and settled and (committed or void or idle):
                garbage = entries
            elif leftovers and (void or failed):
                is_void = self.dry_run or give_up(self.roster, listing.key, version, again=void)
                garbage = leftovers if is_void else []
            else:
                garbage = []
            freed = self._delete(garbage)
            deleted += freed
            kept += set(leftovers).difference(freed)
        return deleted, kept

    def _is_settled(self, found: ObjectSurvey) -> bool:
        """Whether the current version is safe enough, and old enough, to stand alone."""
        if not (current := found.current) or not found.is_readable:
            return False
        # While a mark is fresh, another gc may be about to void this version.
        marks = found.listing.of(current.name.id, Kind.SUSPECT)
        if found.failures or any(entry.age < _STALE_SUSPECT_SECONDS for entry in marks):
            return False
        incomplete = found.incomplete_nodes
        # A full node cannot be completed until gc has made room on it.
        excused = not (current.manifest and incomplete) or incomplete <= self._full_nodes
        on_a_quorum = len(self.roster.nodes) - len(incomplete) >= self.roster.config.write_quorum
        age = min(entry.age for entry in current.copies)
        return excused and on_a_quorum and age >= self.keep_replaced

    @cached_property
    def _full_nodes(self) -> set[int]:
        return set(noted_full(self.roster))

    def _spent_marks(self, listing: KeyListing, version: str) -> list[ListedName]:
        suspect = listing.of(version, Kind.SUSPECT)
        stale = suspect if all(entry.age >= _STALE_SUSPECT_SECONDS for entry in suspect) else []
        # Until the commit is on a quorum, a heartbeat may be what shows it to the next writer.
        on_a_quorum = len(listing.of(version, *COMMITS)) >= self.roster.config.write_quorum
        return stale + (listing.of(version, Kind.HEARTBEAT) if on_a_quorum else [])

    def _delete(self, entries: list[ListedName]) -> list[ListedName]:
        """Return those whose space was freed."""
        if self.dry_run:
            return entries
        freed: list[ListedName] = []
        # Shards first: while its manifest remains, a rerun knows that the version is no upload.
        # Marks that cancel something go last, and only once all of it is gone.
        records = (*COMMITS, Kind.SUSPECT, Kind.UPLOAD, Kind.PART)
        for kinds in (TRACES, records, (Kind.VOID, Kind.CLOSED)):
            self._require_every_node()
            due = [entry for entry in entries if entry.name.kind in kinds]
            if Kind.VOID in kinds and len(freed) + len(due) < len(entries):
                break
            nodes = [self.roster.nodes[entry.node] for entry in due]
            deletions = [n.pool.submit(n.delete, e.name) for n, e in zip(nodes, due, strict=True)]
            for entry, node, deletion in zip(due, nodes, deletions, strict=True):
                try:
                    deletion.result()
                    freed.append(entry)
                except Retained as why:
                    self.roster.log.add(Problem("warning", f"{node} {why}", nodes=(node.index,)))
                except NodeFailure as failure:
                    self._undeletable[node.index] = failure.copy()
                    self.roster.log.add(unreachable(node, failure))
        return freed

    def _require_every_node(self) -> None:
        self.roster.require(len(self.roster.nodes), "gc")


def give_up(
    roster: Roster,
    key: str,
    version: WriteId,
    unreadable: Collection[str] = (),
    *,
    again: bool = False,
) -> bool:
    """Make sure that this write can never count, even if its writer is only asleep.

    The writer looks for our mark after its commit, and we look for its commit after our mark.
    If we see that it is not acknowledged yet, it cannot miss the mark, and reports failure.
    """
    suspect, started = Name(key, version, Kind.SUSPECT), time.time()
    if not again:
        if not mark(roster, suspect):
            return False
        listing = look_up(roster, key, BOTH_TREES)
        if _may_count(roster, listing, version, unreadable):
            return False
        if time.time() - started > _VERDICT_SECONDS:
            return False
    if not mark(roster, Name(key, version, Kind.VOID)):
        return False
    roster.try_each(lambda node: node.delete(suspect), roster.up)  # The next gc gets any left.
    return True


def _may_count(
    roster: Roster, listing: KeyListing, version: str, unreadable: Collection[str]
) -> bool:
    if len(listing.answered) < roster.config.write_quorum:
        return True
    if not listing.of(version, *COMMITS):
        return False
    try:
        current = find_current(roster, listing, unreadable)
    except (DataLostError, UnavailableError):
        return True
    return bool(current and current.name.id >= version)


def _has_leftovers(listing: KeyListing) -> bool:
    newest = listing.commits[0][0].name.id if listing.commits else ""
    return any(
        entry.name.id < newest
        or entry.name.kind in (Kind.HEARTBEAT, Kind.SUSPECT)
        or (entry.name.id != newest and entry.name.kind is not Kind.VOID)
        for entry in listing.entries
    )
