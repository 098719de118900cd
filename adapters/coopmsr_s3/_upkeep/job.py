"""check and repair, as one stream: listings -> surveys -> worst stripes first -> repair -> tally.

Every stage holds a bounded number of items. A job keeps no journal: the listings show what is left.
"""

import heapq
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, look_up, scan
from coopmsr_s3._catalog.roster import Roster, unreachable
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._node.meter import Throttle
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import Forecast, Health, Progress, RepairReport
from coopmsr_s3._upkeep.forecast import Forecaster
from coopmsr_s3._upkeep.repairer import STRIPES_AT_ONCE, StripeRepairer
from coopmsr_s3._upkeep.stripe_state import StripeState
from coopmsr_s3._upkeep.survey import ObjectSurvey, survey
from coopmsr_s3._upkeep.tally import Tally

_SURVEYS_AT_ONCE = 8
_LOOK_AHEAD = 2048  # Stripes among which the worst is chosen.
_CLOCK_GRAIN = 2  # Seconds. Servers date their answers to the second.


@dataclass(frozen=True)
class JobOptions:
    prefix: str
    scope: frozenset[int]
    deep: bool = False
    writes: bool = False
    forecasts: bool = False
    subset: tuple[int, int] = (1, 1)
    merge_gap: int = 0
    limit_rate: float | None = None
    on_workers: bool = False


Runner = Callable[[Iterable[StripeState], Roster, JobOptions], Iterable[StripeState]]


def run_here(
    states: Iterable[StripeState], roster: Roster, options: JobOptions
) -> Iterable[StripeState]:
    throttle = Throttle(options.limit_rate) if options.limit_rate else None
    repairer = StripeRepairer(
        roster.nodes, writes=options.writes, merge_gap=options.merge_gap, throttle=throttle
    )
    return map_ahead(repairer.repair, states, STRIPES_AT_ONCE)


class Job:
    def __init__(self, roster: Roster, options: JobOptions, progress: Progress) -> None:
        self._roster = roster
        self._options = options
        self._progress = progress
        self._tally = Tally(roster)
        self._forecaster = Forecaster(roster.k, options.merge_gap, options.on_workers)
        self._started = time.monotonic()

    def run(self, runner: Runner = run_here) -> RepairReport:
        roster, options = self._roster, self._options
        roster.call_roll()
        if options.writes and roster.store_id:
            roster.label_nodes(options.scope)
        if options.forecasts:
            self._tally.report.forecast = Forecast()
        for state in runner(_worst_first(self._states()), roster, options):
            self._close(state)
        return self._tally.finish()

    def _states(self) -> Iterator[StripeState]:
        """Yield the stripes that need a repairer, and settle the rest."""
        roster, options = self._roster, self._options
        part, parts = options.subset
        listings = (
            listing
            for listing in scan(roster, options.prefix, BOTH_TREES)
            if int(checksum(listing.key.encode()), 16) % parts == part - 1 and listing.commits()
        )
        for found, copies_written in map_ahead(self._examine, listings, _SURVEYS_AT_ONCE):
            self._tally.report.manifests_rebuilt += copies_written
            for problem in found.problems:
                if problem.kind != "missing" or not options.writes:
                    roster.log.add(problem)
            self._tally.open(found)
            for state in found.states:
                plan = state.plan() if options.writes or options.forecasts else None
                if plan and not options.deep and (warning := self._forecaster.warning(plan)):
                    roster.log.add(warning)
                if state.needs_audit or (plan and options.writes):
                    yield state
                else:
                    self._close(state)

    def _examine(self, listing: KeyListing) -> tuple[ObjectSurvey, int]:
        roster, options = self._roster, self._options
        found = survey(roster, listing, options.scope, deep=options.deep)
        if self._may_be_stale(found):
            listing = look_up(roster, listing.key, BOTH_TREES)
            found = survey(roster, listing, options.scope, deep=options.deep)
        return found, self._copy_manifest(found) if options.writes else 0

    def _may_be_stale(self, found: ObjectSurvey) -> bool:
        """Listings are taken at different moments, so a put or gc between them looks like loss."""
        if found.health is Health.UNRECOVERABLE:
            return True
        if not found.current or not (found.lacking or any(state.bad for state in found.states)):
            return False
        youngest = min(entry.listed.age for entry in found.current.copies)
        return youngest < time.monotonic() - self._started + _CLOCK_GRAIN

    def _copy_manifest(self, found: ObjectSurvey) -> int:
        current = found.current
        if not current or found.health is Health.UNRECOVERABLE:
            return 0
        nodes = [self._roster.nodes[index] for index in found.lacking & self._options.scope]
        content = current.manifest.dump() if current.manifest and nodes else b""
        writes = {node: node.pool.submit(node.write, current.name, content) for node in nodes}
        for node, write in writes.items():
            if isinstance(error := write.exception(), NodeFailure):
                self._roster.log.add(unreachable(node, error))
            else:
                write.result()
                found.lacking.remove(node.index)
        return sum(node.index not in found.lacking for node in nodes)

    def _close(self, state: StripeState) -> None:
        if (forecast := self._tally.report.forecast) and (plan := state.plan()):
            self._forecaster.add(forecast, plan)
        self._tally.close(state)
        self._progress(1)


def _worst_first(states: Iterable[StripeState]) -> Iterator[StripeState]:
    # Sorting by targets too puts together the stripes that can share a batch.
    waiting: list[tuple[int, list[int], int, StripeState]] = []
    for arrival, state in enumerate(states):
        heapq.heappush(waiting, (state.spare, state.targets, arrival, state))
        if len(waiting) > _LOOK_AHEAD:
            yield heapq.heappop(waiting)[-1]
    while waiting:
        yield heapq.heappop(waiting)[-1]
