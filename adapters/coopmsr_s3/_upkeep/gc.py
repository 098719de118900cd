"""Deletes replaced versions and abandoned uploads. Any doubt stops it, and rules are per key.

Tombstones and void marks stay until a newer version replaces them: they are what stops a node that
returns with old contents, or a writer that wakes up, from bringing something back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, ListedName, look_up, scan
from coopmsr_s3._catalog.roster import Roster, name_nodes
from coopmsr_s3._errors import NodeFailure, UnavailableError
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._node.node import Node
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import GcReport, Health, Progress
from coopmsr_s3._upkeep.survey import survey

_KEYS_AT_ONCE = 8
_COMMITS = (Kind.MANIFEST, Kind.TOMBSTONE)
_UPLOADS = (Kind.SHARD, Kind.HEARTBEAT)


@dataclass(frozen=True)
class GarbageCollector:
    roster: Roster
    dry_run: bool
    keep_replaced: float
    abandon_after: float

    def run(self, progress: Progress) -> GcReport:
        roster, report = self.roster, GcReport()
        roster.call_roll()
        self._require_every_node()
        if roster.store_id and roster.blank:
            raise UnavailableError(
                f"gc needs every node whole, and found no label on {name_nodes(roster.blank)}. "
                "Run `coopmsr repair` first"
            )
        listings = scan(roster, "", BOTH_TREES)
        for deleted, kept in map_ahead(self._collect, listings, _KEYS_AT_ONCE):
            report.deleted += len(deleted)
            report.bytes_deleted += sum(entry.listed.size for entry in deleted)
            report.kept += len(kept)
            report.bytes_kept += sum(entry.listed.size for entry in kept)
            progress(1)
        self._require_every_node()
        return report

    def _collect(self, listing: KeyListing) -> tuple[list[ListedName], list[ListedName]]:
        """Return what was deleted, and what is not current but had to be kept."""
        if not _has_leftovers(listing):
            return [], []
        listing = self._look_again(listing.key)
        found = survey(self.roster, listing, frozenset(), deep=False)
        current = found.current.name.version if found.current else ""
        settled = bool(
            found.current
            and found.health is Health.HEALTHY
            and not listing.has(current, Kind.SUSPECT)  # Another gc may be about to void it.
            and min(entry.listed.age for entry in found.current.copies) >= self.keep_replaced
        )
        deleted: list[ListedName] = []
        kept: list[ListedName] = []
        for version, group in groupby(sorted(listing.entries), key=lambda e: e.name.version):
            entries = list(group)
            leftovers = [entry for entry in entries if entry.name.kind is not Kind.VOID]
            ages = [entry.listed.age for entry in entries if entry.name.kind in _UPLOADS]
            idle = min(ages, default=math.inf) >= self.abandon_after
            committed = listing.has(version, *_COMMITS)
            void = listing.has(version, Kind.VOID)
            if version == current:
                leftovers = [entry for entry in entries if entry.name.kind is Kind.HEARTBEAT]
                garbage = leftovers
            elif version < current and settled and (committed or void or idle):
                garbage = entries
            elif leftovers and (void or (idle and not committed and not found.error)):
                garbage = leftovers if self._void(listing.key, version, again=void) else []
            else:
                garbage = []
            self._delete(garbage)
            deleted += garbage
            kept += [] if garbage else leftovers
        return deleted, kept

    def _void(self, key: str, version: str, *, again: bool) -> bool:
        """Make sure that this upload can never count, even if its writer is only asleep.

        The writer looks for our mark after it writes its manifest, and we look for its manifest
        after we write our mark. If we see none, it cannot miss the mark, and reports failure.
        """
        if self.dry_run:
            return True
        if not again:
            self._on_every_node(lambda node: node.write(Name(key, version, Kind.SUSPECT)))
            if self._look_again(key).has(version, *_COMMITS):
                return False
        self._on_every_node(lambda node: node.write(Name(key, version, Kind.VOID)))
        self._on_every_node(lambda node: node.delete(Name(key, version, Kind.SUSPECT)))
        return True

    def _delete(self, entries: list[ListedName]) -> None:
        if self.dry_run:
            return
        # Shards first: while its manifest remains, a rerun knows that the version is no upload.
        for shards in (True, False):
            self._require_every_node()
            deletions = [
                (node := self.roster.nodes[entry.node], node.pool.submit(node.delete, entry.name))
                for entry in entries
                if (entry.name.kind in _UPLOADS) is shards
            ]
            for node, deletion in deletions:
                try:
                    deletion.result()
                except NodeFailure as failure:
                    self.roster.mark_down(node.index, failure)

    def _look_again(self, key: str) -> KeyListing:
        listing = look_up(self.roster, key, BOTH_TREES)
        self._require_every_node()
        return listing

    def _on_every_node(self, request: Callable[[Node], None]) -> None:
        self.roster.on_each(request)
        self._require_every_node()

    def _require_every_node(self) -> None:
        self.roster.require(len(self.roster.nodes), "gc")


def _has_leftovers(listing: KeyListing) -> bool:
    names = {entry.name for entry in listing.entries if entry.name.kind is not Kind.VOID}
    commits = listing.commits()
    current = commits[0][0].name.version if commits else None
    return any(name.version != current or name.kind is Kind.HEARTBEAT for name in names)
