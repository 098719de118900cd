"""All the nodes, as an operation on many keys sees them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._config import LeftTable
from coopmsr_s3._errors import NodeFailure, NodeRefused
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.layouts import Layout, Row, nodes_in
from coopmsr_s3._places.nodes import VACANT, Nodes
from coopmsr_s3._places.places import MovingPlace, Places
from coopmsr_s3._reports import ProblemLog


class StoreRoster(Roster):
    """Each node's index is its number. Those that have left, or not joined, are no `members`."""

    def __init__(self, nodes: Nodes, log: ProblemLog, *, remembering: bool = False) -> None:
        super().__init__(nodes, log, "", remembering=remembering)
        self.weakest: dict[object, Roster | None] = {}
        """Kept for `witnesses.py`."""

    @property
    def members(self) -> Sequence[int]:
        return self.layout.present

    @property
    def waiting(self) -> list[int]:
        """The nodes that were added to the config, and have not joined."""
        tables = list(enumerate(self.config.node))[len(self.layout.members) :]
        return [number for number, table in tables if not isinstance(table, LeftTable)]

    def has_labels_enough(self, labels: Mapping[int, Label | None]) -> bool:
        """In a large pool some node is always down, and a listing must not wait for it."""
        if not self.layout.epoch:
            return super().has_labels_enough(labels)
        labelled = {number for number, label in labels.items() if label}
        needed = max(self.k, self.config.code.m + 1)
        if len(self.members) - len(labelled) + self.layout.most_lost <= self.config.n - needed:
            return True
        return all(
            sum(labelled.issuperset(seat.nodes) and not seat.is_lost for seat in row) >= needed
            for row in self.layout.rows
        )

    def leave_out(self, numbers: Iterable[int], why: NodeRefused) -> None:
        """They get no request, and no report."""
        self.down |= dict.fromkeys(set(numbers).intersection(self.members), why)
        self.dropped.update(self.down)

    def at(self, key: str) -> Roster:
        """A roster of the key's places, which starts with what this one knows."""
        layout = self.layout
        return _Part(self, key, layout, layout.row_of(key))

    def partition(self, row: Row) -> Roster:
        """This is for counting, and follows no layout."""
        return _Part(self, "", self.layout, row)

    def partitions(self, touching: set[int]) -> Iterator[Roster]:
        """One for each different row that has lost a place, or has any of these nodes."""
        for row in dict.fromkeys(self.layout.rows):
            if touching & nodes_in(row) or any(seat.is_lost for seat in row):
                yield self.partition(row)

    def _places_in(self, layout: Layout) -> Places:
        return self.all_nodes.everyone(layout)

    def _renew_lease(self) -> dict[int, NodeFailure]:
        """Any partition's labels will do."""
        unlabelled = self.labels.blank.union(self.down)

        def flaws(row: Row) -> int:
            return sum(s.state == "vacant" or not unlabelled.isdisjoint(s.nodes) for s in row)

        rows = self.layout.rows
        row = next((row for row in rows if not flaws(row)), None) or min(rows, key=flaws)
        failures = self.partition(row)._renew_lease()
        return {row[place].node: failure for place, failure in failures.items()}


class _Part(Roster):
    def __init__(self, whole: StoreRoster, key: str, layout: Layout, row: Row) -> None:
        self._whole, self._first_row = whole, [row]
        self._begin(whole.all_nodes, whole.log, key, layout)
        self.is_remembering, self._age = whole.is_remembering, whole._age
        self.waits_for_all = whole.waits_for_all
        down, known, labels = whole.down.copy(), whole.labels, self.labels
        if not (down or known.blank or known.is_refilling or layout.vacant):  # A scan's usual case.
            labels.found = {
                at: known.found[s.node] for at, s in enumerate(row) if s.node in known.found
            }
            return
        for place, seat in enumerate(row):
            if failure := _failure_of(self.nodes, place, down):
                self._readmission.postpone(place)
                self.down[place] = failure
            elif not known.blank.isdisjoint(seat.nodes):
                labels.blank.add(place)
            elif label := known.found.get(seat.node):
                labels.found[place] = label
            if seat.previous is None and seat.node in known.is_refilling:
                labels.is_refilling[place] = known.is_refilling[seat.node]
        self.dropped = set(self.down)

    def mark_down(self, index: int, failure: NodeFailure) -> None:
        super().mark_down(index, failure)
        seat = self.nodes.row[index]
        if seat.is_on_one_node and seat.node in self._whole.members:
            self._whole.mark_down(seat.node, failure)

    def _places_in(self, layout: Layout) -> Places:
        if self._first_row:
            return self.all_nodes.places(self._first_row.pop())
        return super()._places_in(layout)


def _failure_of(places: Places, index: int, down: dict[int, NodeFailure]) -> NodeFailure | None:
    seat, place = places.row[index], places[index]
    if seat.state == "vacant":
        return NodeRefused(VACANT)
    if isinstance(place, MovingPlace) and (failure := down.get(place.previous.number)):
        return place.blame(failure)
    return down.get(seat.node)
