"""gc of a whole store: scans it, and gives the collector each key that needs it."""

from coopmsr_s3._catalog.listings import BeingMoved, ListedName, WholeListing
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.scanning import Scanned, scan
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.names import TREES
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import GcReport, Problem, Progress
from coopmsr_s3._upkeep.gc.collector import GarbageCollector, Outcome, require_whole_nodes
from coopmsr_s3._upkeep.gc.plan import Policy
from coopmsr_s3._upkeep.gc.strays import free_strays, strays_of

_KEYS_AT_ONCE = 8


class GcJob:
    def __init__(self, roster: StoreRoster, policy: Policy, *, dry_run: bool) -> None:
        self._roster = roster
        self._collector = GarbageCollector(roster, policy, dry_run=dry_run)
        self._deleter = self._collector.deleter
        self._unfit: set[int] = set()
        """The nodes of a pool that some key's collection has missed."""

    def run(self, progress: Progress) -> GcReport:
        """In a pool it first does all that it can without the nodes that are not whole."""
        roster, report = self._roster, GcReport(problems=self._roster.log.kept)
        call_roll(roster)
        if not roster.layout.epoch:
            require_whole_nodes(roster, "gc")
        is_there = not roster.labels.are_all_blank
        report.deleted, report.bytes_deleted = self._deleter.free_leftovers(roster)
        keys = scan(roster, "", TREES, with_strays=True)
        for outcome in map_ahead(self._visit, keys, _KEYS_AT_ONCE):
            is_there = True
            report.deleted += len(outcome.deleted)
            report.bytes_deleted += _size_of(outcome.deleted)
            report.kept += len(outcome.kept)
            report.bytes_kept += _size_of(outcome.kept)
            progress(1)
        if roster.layout.epoch and (unfit := roster.dropped | roster.labels.blank | self._unfit):
            raise UnavailableError(
                f"gc freed {report.bytes_deleted:,} bytes, and left alone the keys that are on "
                f"{roster.name(unfit)}. {roster.explain_down() or 'Run `coopmsr repair` first'}"
            )
        roster.require(len(roster.members), "gc")
        self._deleter.require_success("gc")
        if not is_there:
            roster.log.add(Problem("unavailable", NO_STORE))
        return report

    def _visit(self, found: Scanned) -> Outcome:
        roster, outcome = found.roster, Outcome()
        try:
            if found.listing.entries and not (found.layout.epoch and roster.labels.blank):
                seen = WholeListing.of_all(roster, found.listing)
                outcome = self._collector.collect_if_need_be(roster, seen)
        except BeingMoved:
            text = "gc left alone the keys that are being moved. Run it after `coopmsr rebalance`"
            roster.log.add(Problem("warning", text))
        except UnavailableError:
            if not (found.layout.epoch and roster.dropped):
                raise
            self._unfit.update(roster.nodes.numbers(roster.dropped))
        freed = free_strays(self._deleter, found)
        return Outcome(outcome.deleted + freed, [*outcome.kept, *{*strays_of(found)} - {*freed}])


def _size_of(entries: list[ListedName]) -> int:
    return sum(entry.listed.size for entry in entries)
