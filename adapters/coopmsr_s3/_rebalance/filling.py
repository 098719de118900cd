"""A repair job that also copies what is moving, and tells which places it has finished."""

from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass

from coopmsr_s3._catalog.listings import list_key
from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import has_witnesses, refilling
from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._errors import NodeFailure, NodeFull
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


@dataclass
class _Move:
    """Of one key's moving place."""

    place: MovingPlace
    has_nothing_to_copy: bool
    scanned: Scanned | None
    """Until its `carrying` begins."""
    carrying: Future[tuple[int, int]] | None = None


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
        """Slots."""
        self._were_refilling: set[int] = set()
        self.degraded: set[int] = set()
        """Partitions."""
        self.lost = Counter[int]()
        self.full: set[int] = set()
        self._moves: dict[str, _Move] = {}
        """Of the keys under way."""
        self._carrier, self._carriers = Carrier(throttle), Pool(_CARRIED_AT_ONCE * self._breadth)

    def fill(self, runner: Runner) -> set[int]:
        """Return the slots that are finished. Raises Outdated if the layout changes."""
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
        if self._roster.catch_up() or self._roster.layout.epoch != self._layout.epoch:
            raise Outdated
        self.full = {node for node, why in tally.failures.items() if isinstance(why, NodeFull)}
        n = self._roster.config.n
        slots = (slot for p in self._partitions for slot in range(p * n, (p + 1) * n))
        return {s for s in slots if s not in self._unfinished and self._saw_all(*divmod(s, n))}

    def _keys(self) -> Iterator[Scanned]:
        self._were_refilling = refilling(self._roster)
        for found in self.inventory.visit_keys():
            if self._layout.partition_of(found.listing.key) in self._partitions:
                yield found

    def _list_again(self, key: str) -> Scanned:
        found = super()._list_again(key)
        if found.layout.epoch != self._layout.epoch:
            raise Outdated
        seats = [seat for seat in found.roster.nodes.row if seat.previous is not None]
        nodes = nodes_in(seats).difference(self._roster.down)
        lists = self._roster.on_each(lambda node: list_key(node, key, TREES), nodes)
        return found._replace(by_node=[entry for entries in lists.values() for entry in entries])

    def _survey(self, scanned: Scanned) -> ObjectSurvey:
        found = super()._survey(scanned)
        if found.roster.layout.epoch != self._layout.epoch:
            raise Outdated
        self._moves.pop(found.listing.key, None)
        if place := _moving_place(found):
            self._moves[found.listing.key] = _Move(place, not left_behind(scanned, place), scanned)
            _mark_copies(found, scanned, place)
        return found

    def _close_object(self, found: ObjectSurvey) -> None:
        if (move := self._moves.get(found.listing.key)) and move.scanned:
            work = move.scanned, move.place, {state.stripe.name for state in found.stripes}
            move.scanned, move.carrying = None, self._carriers.submit(self._carrier.carry, *work)
        super()._close_object(found)

    def _is_closed(self, found: ObjectSurvey) -> bool:
        move = self._moves.get(found.listing.key)
        return not (move and move.carrying) or move.carrying.done()

    def _finish_object(self, found: ObjectSurvey) -> None:
        if (move := self._moves.get(found.listing.key)) and move.carrying:
            try:
                shards, size = move.carrying.result()
            except NodeFailure as failure:
                found.silent[move.place.index] = failure.copy()
                self._roster.log.add(unreachable(move.place, failure))
            else:
                self._report.shards_moved += shards
                self._report.bytes_moved += size
        super()._finish_object(found)

    def _count(self, found: ObjectSurvey) -> None:
        key, lost_before = found.listing.key, self._tally.lost
        super()._count(found)
        partition, move = self._layout.partition_of(key), self._moves.pop(key, None)
        is_there = bool(move and move.has_nothing_to_copy)
        self.lost[partition] += self._tally.lost - lost_before
        for place, seat in enumerate(self._layout.rows[partition]):
            is_unmoved = seat.previous is not None and _is_unmoved(found, place, is_there)
            if is_unmoved or (self._needs_a_rebuild(seat) and _is_unbuilt(found, place)):
                self._unfinished.add(partition * self._roster.config.n + place)
                if not found.is_readable:
                    text = (
                        f"the places of {found.listing.key!r} stay until it can be read. Bring "
                        "back the nodes that had it, or rm it if it is lost"
                    )
                    self._roster.log.add(Problem("warning", text, found.listing.key))
        if found.health is not Health.HEALTHY:
            self.degraded.add(partition)

    def _needs_a_rebuild(self, seat: Seat) -> bool:
        """A move from a node that is no witness must not make a witness of the new one."""
        return seat.state == "rebuilding" or seat.previous in self._were_refilling

    def _saw_all(self, partition: int, place: int) -> bool:
        """It is being filled, and no listing that it depends on was missed, at any time."""
        roster, row = self._roster, self._layout.rows[partition]
        if (seat := row[place]).state in ("whole", "vacant"):
            return False
        unheard = roster.dropped | roster.labels.blank
        heard = [at for at, other in enumerate(row) if unheard.isdisjoint(other.nodes)]
        return place in heard and (
            not self._needs_a_rebuild(seat) or has_witnesses(roster.partition(row), (), heard)
        )


def _moving_place(found: ObjectSurvey) -> MovingPlace | None:
    """If it has answered."""
    places = (found.roster.nodes[index] for index in found.listing.answered)
    return next((place for place in places if isinstance(place, MovingPlace)), None)


def _mark_copies(found: ObjectSurvey, scanned: Scanned, place: MovingPlace) -> None:
    """A shard that an earlier run has copied is taken on its size, as `check` takes it. But where
    its stripe has lost another, the previous node's must not go for one that has rotted.
    """
    sizes = {(entry.node, entry.name): entry.listed.size for entry in scanned.by_node}
    for state in found.stripes:
        stripe = state.stripe
        new, previous = (
            sizes.get((n.number, stripe.name)) == stripe.shard_size for n in place.nodes
        )
        if previous and not (new and state.spare == stripe.code.m):
            state.to_copy, state.seems_copied = place.index, new


def _is_unbuilt(found: ObjectSurvey, place: int) -> bool:
    """A rebuild cannot wait for what is lost."""
    if found.health is Health.UNRECOVERABLE:
        return False
    return place in found.failures or not found.is_readable or place in found.incomplete_nodes


def _is_unmoved(found: ObjectSurvey, place: int, is_there: bool) -> bool:
    """What its previous node seems to lack may be on a disk that is not mounted. So a move ends
    without that only if the object can be read without it. If all that it has `is_there`, the new
    node may be too full for the rest.
    """
    if (failure := found.failures.get(place)) and not (is_there and isinstance(failure, NodeFull)):
        return True
    for state in found.stripes:
        if state.to_copy is not None or place in state.bad & {*state.unreadable, *state.strays}:
            return True
    newest = {entry.node for copies in found.listing.commits[:1] for entry in copies}
    return not found.is_readable and (place in found.incomplete_nodes or place not in newest)
