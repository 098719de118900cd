"""A repair job that also copies what is moving, and tells which partitions it has finished."""

from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import closing

from coopmsr_s3._catalog.listings import list_key
from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import has_witnesses, refilling
from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._format.layouts import Seat, nodes_in
from coopmsr_s3._format.names import TREES
from coopmsr_s3._node.meter import Throttle
from coopmsr_s3._node.threads import Pool
from coopmsr_s3._places.places import MovingPlace
from coopmsr_s3._rebalance.carrying import Carrier, left_behind
from coopmsr_s3._rebalance.inventory import Inventory
from coopmsr_s3._rebalance.voting import Outdated
from coopmsr_s3._reports import Health, Problem, Progress, RebalanceReport
from coopmsr_s3._upkeep.job import Job, JobOptions, Runner
from coopmsr_s3._upkeep.mender import Mender
from coopmsr_s3._upkeep.survey import ObjectSurvey

_CARRIED_AT_ONCE = 8


class FillingJob(Job):
    def __init__(
        self,
        roster: StoreRoster,
        partitions: Collection[int],
        options: JobOptions,
        progress: Progress,
        report: RebalanceReport,
        throttle: Throttle | None,
    ) -> None:
        super().__init__(roster, options, progress, Mender())
        self.inventory = Inventory(roster, roster.layout, dry_run=False)
        self._layout, self._partitions, self._report = roster.layout, partitions, report
        self._takes_every_key = False
        self._unfinished: set[int] = set()
        self._were_refilling: set[int] = set()
        self._degraded: set[int] = set()
        self._scanned: dict[str, Scanned] = {}
        self._carrier, self._carriers = Carrier(throttle), Pool(_CARRIED_AT_ONCE * self._breadth)
        self._carrying: dict[str, tuple[MovingPlace, Future[tuple[int, int]]]] = {}

    def fill(self, runner: Runner) -> set[int]:
        """Return the partitions that are finished. Raises Outdated if the layout changes."""
        report, tally = self._report, self._tally
        try:
            with closing(self._carriers):
                self.run(runner)
        finally:
            report.shards_moved += tally.shards_copied
            report.bytes_moved += tally.bytes_copied
            report.bytes_freed += self.inventory.bytes_freed
            for count in ("shards_rebuilt", "bytes_read", "requests", "bytes_written"):
                setattr(report, count, getattr(report, count) + getattr(tally.report, count))
        call_roll(self._roster)  # A node that was emptied meanwhile gave no error.
        if self._roster.layout.epoch != self._layout.epoch:
            raise Outdated
        finished = {p for p in self._partitions if p not in self._unfinished and self._saw_all(p)}
        report.degraded |= bool(finished & self._degraded)
        return finished

    def _keys(self) -> Iterator[Scanned]:
        self._were_refilling = refilling(self._roster)
        for found in self.inventory.visit_keys():
            if self._layout.partition_of(found.listing.key) in self._partitions:
                yield found

    def _list_again(self, key: str) -> Scanned:
        found = super()._list_again(key)
        if found.layout.epoch != self._layout.epoch:
            raise Outdated
        seats = (seat for seat in found.roster.nodes.row if seat.state == "moving")
        nodes = nodes_in(list(seats)).difference(self._roster.down)
        lists = self._roster.on_each(lambda node: list_key(node, key, TREES), nodes)
        return found._replace(by_node=[entry for entries in lists.values() for entry in entries])

    def _survey(self, scanned: Scanned) -> ObjectSurvey:
        found = super()._survey(scanned)
        if found.roster.layout.epoch != self._layout.epoch:
            raise Outdated
        if place := _moving_place(found):
            self._scanned[found.listing.key] = scanned
            behind = {entry.name for entry in left_behind(scanned, place)}
            for state in found.stripes:
                if state.stripe.name in behind and place.index in state.holders:
                    state.to_copy = place.index
        return found

    def _close_object(self, found: ObjectSurvey) -> None:
        key, place = found.listing.key, _moving_place(found)
        if (scanned := self._scanned.pop(key, None)) and place:
            done = {state.stripe.name for state in found.stripes}
            carrying = self._carriers.submit(self._carrier.carry, scanned, place, done)
            self._carrying[key] = place, carrying
        super()._close_object(found)

    def _is_closed(self, found: ObjectSurvey) -> bool:
        _, carrying = self._carrying.get(found.listing.key, (None, None))
        return not carrying or carrying.done()

    def _finish_object(self, found: ObjectSurvey) -> None:
        if found.listing.key in self._carrying:
            place, carrying = self._carrying.pop(found.listing.key)
            try:
                shards, size = carrying.result()
            except NodeFailure as failure:
                found.silent[place.index] = failure.copy()
                self._roster.log.add(unreachable(place, failure))
            else:
                self._report.shards_moved += shards
                self._report.bytes_moved += size
        super()._finish_object(found)

    def _count(self, found: ObjectSurvey) -> None:
        super()._count(found)
        partition = self._layout.partition_of(found.listing.key)
        for place, seat in enumerate(self._layout.rows[partition]):
            tasks = {seat.state, self._task_of(seat)}
            if any(_is_unfinished(found, place, task) for task in tasks):
                self._unfinished.add(partition)
                if not found.is_readable:
                    text = (
                        f"the places of {found.listing.key!r} stay until it can be read. Bring "
                        "back the nodes that had it, or rm it if it is lost"
                    )
                    self._roster.log.add(Problem("warning", text, found.listing.key))
        if found.health is not Health.HEALTHY:
            self._degraded.add(partition)

    def _task_of(self, seat: Seat) -> str:
        """A move from a node that is no witness must not make a witness of the new one."""
        return "rebuilding" if seat.previous in self._were_refilling else seat.state

    def _saw_all(self, partition: int) -> bool:
        """No listing that it depends on was missed, at any time."""
        roster, row = self._roster, self._layout.rows[partition]
        unheard = roster.dropped | roster.labels.blank | refilling(roster) - self._were_refilling
        filled = nodes_in([seat for seat in row if seat.state in ("moving", "rebuilding")])
        if filled & unheard or not any(self._task_of(seat) == "rebuilding" for seat in row):
            return not filled & unheard
        heard = [place for place, seat in enumerate(row) if unheard.isdisjoint(seat.nodes)]
        return has_witnesses(roster.partition(row), (), heard)


def _moving_place(found: ObjectSurvey) -> MovingPlace | None:
    """If it has answered."""
    places = (found.roster.nodes[index] for index in found.listing.answered)
    return next((place for place in places if isinstance(place, MovingPlace)), None)


def _is_unfinished(found: ObjectSurvey, place: int, task: str) -> bool:
    """A rebuild cannot wait for what is lost."""
    if task == "moving":
        return place in found.failures or _may_be_on_the_source(found, place)
    if task != "rebuilding" or found.health is Health.UNRECOVERABLE:
        return False
    return place in found.failures or not found.is_readable or place in found.incomplete_nodes


def _may_be_on_the_source(found: ObjectSurvey, place: int) -> bool:
    """What it seems to lack may be on a disk that is not mounted. So a move ends without that only
    if the object can be read without it.
    """
    for state in found.stripes:
        if state.to_copy is not None or place in state.bad & {*state.unreadable, *state.strays}:
            return True
    newest = {entry.node for copies in found.listing.commits[:1] for entry in copies}
    return not found.is_readable and (place in found.incomplete_nodes or place not in newest)
