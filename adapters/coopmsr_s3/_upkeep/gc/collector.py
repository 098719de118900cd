"""Deletes replaced versions and abandoned writes. Any doubt stops it, and rules are per key.

Tombstones and void marks stay until a newer version replaces them: they are what stops a node that
returns with old contents, or a writer that wakes up, from bringing something back.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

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
from coopmsr_s3._catalog.voiding import give_up
from coopmsr_s3._errors import NodeFailure, Retained, UnavailableError
from coopmsr_s3._format.ids import PartId
from coopmsr_s3._format.names import PARTS, UPLOADS, Kind
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import GcReport, Problem, Progress
from coopmsr_s3._upkeep.gc.plan import Facts, Policy, plan_key
from coopmsr_s3._upkeep.gc.spent_parts import spent_parts
from coopmsr_s3._upkeep.survey import ObjectSurvey, survey

_KEYS_AT_ONCE = 8


@dataclass
class GarbageCollector:
    roster: Roster
    dry_run: bool
    policy: Policy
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
                self.roster, listing.key, self.policy.keep_uploads, gone, dry_run=self.dry_run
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
        facts = Facts(current, not found.error, self._is_sound(found))
        plan = plan_key(listing, facts, self.policy, self.roster.config)
        deleted = self._delete(plan.delete)
        for version, leftovers in plan.give_up.items():
            again = bool(listing.of(version, Kind.VOID))
            if self.dry_run or give_up(self.roster, listing.key, version, again=again):
                deleted += self._delete(leftovers)
        doomed = {e for e in chain(plan.delete, *plan.give_up.values()) if e.name.kind != Kind.VOID}
        return deleted, [*plan.keep, *doomed.difference(deleted)]

    def _is_sound(self, found: ObjectSurvey) -> bool:
        if not (current := found.current) or not found.is_readable or found.failures:
            return False
        incomplete = found.incomplete_nodes
        # A full node cannot be completed until gc has made room on it.
        excused = not (current.manifest and incomplete) or incomplete <= self._full_nodes
        on_a_quorum = len(self.roster.nodes) - len(incomplete) >= self.roster.config.write_quorum
        return excused and on_a_quorum

    @cached_property
    def _full_nodes(self) -> set[int]:
        return set(noted_full(self.roster))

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


def _has_leftovers(listing: KeyListing) -> bool:
    newest = listing.commits[0][0].name.id if listing.commits else ""
    return any(
        entry.name.id < newest
        or entry.name.kind in (Kind.HEARTBEAT, Kind.SUSPECT)
        or (entry.name.id != newest and entry.name.kind is not Kind.VOID)
        for entry in listing.entries
    )
