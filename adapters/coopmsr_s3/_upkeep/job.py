"""check and repair, as one stream whose stages overlap:

    listings -> worst first -> surveys -> stripes -> manifests -> tally

Every stage holds a bounded number of items. A job keeps no journal: the listings show what is left.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from coopmsr_s3._catalog.joining.labelling import label_nodes, spread_layout
from coopmsr_s3._catalog.joining.refills import Refills
from coopmsr_s3._catalog.listings import look_up
from coopmsr_s3._catalog.members.conditions import inspect_nodes
from coopmsr_s3._catalog.members.full_nodes import noted_full, update_notes
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import has_witnesses
from coopmsr_s3._catalog.scanning import Scanned, scan
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.names import TREES, Name
from coopmsr_s3._node.meter import Throttle
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import Forecast, Health, Problem, Progress, RepairReport
from coopmsr_s3._upkeep.copying import Writes, finish_copies, start_copies
from coopmsr_s3._upkeep.forecast import Forecaster
from coopmsr_s3._upkeep.mender import Mender
from coopmsr_s3._upkeep.orphans import count_orphans
from coopmsr_s3._upkeep.priority import worst_objects_first, worst_stripes_first
from coopmsr_s3._upkeep.repairer import StripeRepairer, breadth_of
from coopmsr_s3._upkeep.second_chances import SecondChances
from coopmsr_s3._upkeep.stripe_state import StripeState
from coopmsr_s3._upkeep.survey import ObjectSurvey, survey
from coopmsr_s3._upkeep.tally import Tally

_SURVEYS_AT_ONCE = 8
_COPIES_AT_ONCE = 32
_WORK = "bytes_read requests shards_rebuilt manifests_rebuilt bytes_exchanged bytes_written"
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


Runner = Callable[[Iterable[StripeState], StoreRoster, JobOptions], Iterable[StripeState]]


def run_here(
    states: Iterable[StripeState],
    roster: StoreRoster,
    options: JobOptions,
    throttle: Throttle | None = None,
) -> Iterable[StripeState]:
    throttle = throttle or (Throttle(options.limit_rate) if options.limit_rate else None)
    repairer = StripeRepairer(
        roster.all_nodes, writes=options.writes, merge_gap=options.merge_gap, throttle=throttle
    )
    return map_ahead(repairer.repair, states, repairer.stripes_at_once)


def run_job(
    new_roster: Callable[[], StoreRoster],
    options: JobOptions,
    progress: Progress,
    runner: Runner = run_here,
) -> RepairReport:
    """A repair that finds an index damaged only on its way goes round again, to mend it."""
    mender = Mender()
    report = Job(new_roster(), options, progress, mender).run(runner)
    while options.writes and mender.due:
        earlier, report = report, Job(new_roster(), options, progress, mender).run(runner)
        for count in _WORK.split():
            setattr(report, count, getattr(report, count) + getattr(earlier, count))
    return report


class Job:
    def __init__(
        self, roster: StoreRoster, options: JobOptions, progress: Progress, mender: Mender
    ) -> None:
        self._mender = mender
        self._roster = roster
        self._options = options
        self._scope = options.scope
        self._progress = progress
        self._breadth = breadth_of(roster.config)
        self._takes_every_key = not options.prefix
        self._tally = Tally(roster)
        self._forecaster = Forecaster(roster.k, options.merge_gap, options.on_workers)
        self._chances = SecondChances(roster, writes=options.writes)
        self._open: dict[str, tuple[ObjectSurvey, dict[Name, int]]] = {}
        """The objects that have stripes under way, and those stripes' places in them."""
        self._copying: deque[tuple[ObjectSurvey, Writes]] = deque()
        self._refills: Refills | None = None
        self._were_blank: set[int] = set()
        self._were_incomplete: set[int] = set()
        self._started = time.monotonic()

    def run(self, runner: Runner) -> RepairReport:
        roster, options = self._roster, self._options
        if options.writes:
            self._mender.mend(roster, options.scope)
        call_roll(roster, mending=True)
        self._were_blank = set(roster.labels.blank)
        if options.writes and roster.labels.store_id:
            # While k nodes are silent, labels would make witnesses of nodes that know nothing.
            if len(roster.down) < roster.k or has_witnesses(roster):
                label_nodes(roster, options.scope)
            self._scope -= roster.labels.blank
            if roster.layout.epoch and self._takes_every_key:
                spread_layout(roster, self._scope.intersection(roster.up))
        if options.writes and self._takes_every_key:
            self._refills = Refills(roster)
        if options.forecasts:
            self._tally.report.forecast = Forecast()
        self._pass(runner, self._keys())
        while keys := self._chances.next_round():
            roster.catch_up()
            self._pass(runner, map_ahead(self._list_again, keys, _SURVEYS_AT_ONCE))
        for found in self._chances.left:
            self._count(found)
        if options.writes and roster.labels.are_all_blank and self._tally.has_keys:
            label_nodes(roster, options.scope)
        roster.catch_up()  # A node that has left meanwhile is not missed.
        faults = inspect_nodes(roster)
        self._mender.note(faults | roster.down, options.scope)
        report = self._tally.finish(self._full_nodes(), faults, self._mender.forgetful)
        if self._refills and not report.unavailable and len(roster.dropped) < roster.k:
            self._refills.end(self._scope - roster.dropped)
        return report

    def _pass(self, runner: Runner, keys: Iterable[Scanned]) -> None:
        if self._options.writes:
            keys = worst_objects_first(keys)
        surveys = map_ahead(self._examine, keys, _SURVEYS_AT_ONCE * self._breadth)
        stripes = worst_stripes_first(map(self._open_object, surveys))
        for state in runner(stripes, self._roster, self._options):
            self._close_stripe(state)
        while self._copying:
            self._conclude_the_oldest()

    def _keys(self) -> Iterator[Scanned]:
        part, parts = self._options.subset
        for found in scan(self._roster, self._options.prefix, TREES):
            if int(checksum(found.listing.key.encode()), 16) % parts == part - 1:
                yield found

    def _list_again(self, key: str) -> Scanned:
        roster = self._roster.at(key)
        return Scanned(roster, look_up(roster, key, TREES), [], roster.layout)

    def _examine(self, scanned: Scanned) -> ObjectSurvey:
        found = self._survey(scanned)
        key = found.listing.key
        return self._survey(self._list_again(key)) if self._may_be_stale(found) else found

    def _survey(self, scanned: Scanned) -> ObjectSurvey:
        options = self._options
        found = survey(
            scanned.roster,
            scanned.listing,
            self._places_in_scope(scanned.roster),
            deep=options.deep,
            repairs=options.writes,
            unreadable=self._chances.unreadable,
        )
        found.orphans = count_orphans(found)
        return found

    def _places_in_scope(self, roster: Roster) -> frozenset[int]:
        return frozenset(place.index for place in roster.nodes if place.number in self._scope)

    def _may_be_stale(self, found: ObjectSurvey) -> bool:
        """Listings are taken at different moments, so a put or gc between them looks like loss."""
        if found.health is Health.UNRECOVERABLE:
            return True
        incomplete = found.roster.nodes.numbers(found.incomplete_nodes)
        lost = (seat.node for seat in found.roster.nodes.row if seat.is_lost)
        if self._were_blank.union(lost).issuperset(incomplete) and not found.orphans:
            return False
        newest = max((entry.listed.written for entry in found.listing.entries), default=-math.inf)
        return newest > self._started - _CLOCK_GRAIN

    def _open_object(self, found: ObjectSurvey) -> list[StripeState]:
        """Return the stripes that need a repairer, and settle the rest."""
        options, log = self._options, self._roster.log
        self._were_incomplete.update(found.roster.nodes.numbers(found.incomplete_nodes))
        self._tell(found, [p for p in found.problems if p.kind != "missing" or not options.writes])
        if not found.stripes:
            self._close_object(found)
            return []
        places = {state.stripe.name: place for place, state in enumerate(found.stripes)}
        self._open[found.listing.key] = (found, places)
        needy = []
        for state in found.stripes:
            plan = state.plan() if options.writes or options.forecasts else None
            if plan and not options.deep:
                targets = tuple(state.numbers(plan.lost))
                log.extend(filter(None, [self._forecaster.warning(plan, targets)]))
            if state.needs_audit or state.to_copy is not None or (plan and options.writes):
                needy.append(state)
            else:
                self._close_stripe(state)
        return needy

    def _close_stripe(self, state: StripeState) -> None:
        if (forecast := self._tally.report.forecast) and (plan := state.plan()):
            self._forecaster.add(forecast, plan)
        self._tally.add_work(state)
        self._progress(1)
        key = state.stripe.name.key
        found, unfinished = self._open[key]
        self._tell(found, state.work.problems)
        found.stripes[unfinished.pop(state.stripe.name)] = state  # A worker sends back a copy.
        if not unfinished:
            self._close_object(self._open.pop(key)[0])

    def _tell(self, found: ObjectSurvey, problems: list[Problem]) -> None:
        """What has moved is not missing, and is looked at again."""
        if problems and found.may_have_moved():
            is_in_place = self._roster.all_nodes.lease.layout.row_of(found.listing.key) == found.row
            problems = [p for p in problems if is_in_place and p.kind != "missing"]
        self._roster.log.extend(dict.fromkeys(problems))

    def _close_object(self, found: ObjectSurvey) -> None:
        scope = self._places_in_scope(found.roster)
        self._copying.append((found, start_copies(found, scope) if self._options.writes else {}))
        while self._copying:
            oldest, writes = self._copying[0]
            has_ended = self._is_closed(oldest) and all(w.done() for w in writes.values())
            if not (has_ended or len(self._copying) > _COPIES_AT_ONCE * self._breadth):
                break
            self._conclude_the_oldest()

    def _is_closed(self, found: ObjectSurvey) -> bool:
        """Whether any work that a kind of job adds for an object has ended."""
        return True

    def _conclude_the_oldest(self) -> None:
        found, writes = self._copying.popleft()
        self._tally.report.manifests_rebuilt += finish_copies(found, writes)
        self._finish_object(found)

    def _finish_object(self, found: ObjectSurvey) -> None:
        if not self._chances.keep(found):
            self._count(found)

    def _count(self, found: ObjectSurvey) -> None:
        self._tally.add_object(found)
        if self._refills:
            self._refills.keep(found.row[at] for at in found.incomplete_nodes.union(found.failures))
            self._refills.keep_new_nodes(found.row)

    def _full_nodes(self) -> set[int]:
        """Those that are noted as full, and lack something."""
        if not self._were_incomplete:
            return set()
        tally, notes = self._tally, noted_full(self._roster)
        if self._options.writes:
            completed = self._were_incomplete - tally.incomplete_nodes
            update_notes(self._roster, notes, tally.failures, completed)
        return notes.keys() & tally.incomplete_nodes
