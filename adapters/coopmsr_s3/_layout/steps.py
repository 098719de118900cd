"""From one layout to the next. Clients of both work side by side, so each step is small:

    a node gives way:    whole --> moving, on both nodes --> whole, on the new one
    a node is dropped:   whole --> vacant, with its heir named --> rebuilding --> whole

A partition moves one place at a time. While it has lost any, only those may move.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from coopmsr_s3._format import layouts
from coopmsr_s3._format.layouts import Layout, Member, Row, Seat, is_changing, nodes_in
from coopmsr_s3._layout.planning import plan_rows
from coopmsr_s3._layout.shares import zone_of


@dataclass
class Findings:
    """What a pass over the nodes has shown, under one layout."""

    finished: set[int] = field(default_factory=set)
    """The slots whose new nodes have all that they need."""
    strays: set[tuple[int, int]] = field(default_factory=set)
    """Each partition and node that does not serve it, and still holds some of its names."""
    silent: set[int] = field(default_factory=set)
    full: set[int] = field(default_factory=set)

    def may_join(self, partition: int, node: int) -> bool:
        """A stray would give one name two meanings."""
        return not (node in self.silent or node in self.full or (partition, node) in self.strays)


def first_layout(k: int, m: int, store: str, members: list[Member]) -> Layout:
    """For a store that starts as a pool."""
    nobody = [[-1] * (k + m)] * layouts.PARTITIONS
    rows = [tuple(map(Seat, row)) for row in plan_rows(nobody, members, 0)]
    return Layout.of(rows, store=store, k=k, m=m, epoch=1, members=members)


def as_a_pool(fixed: Layout, store: str, *, upgraded: bool = False) -> Layout:
    """Epoch 0, cut into partitions."""
    rows, shape = fixed.rows * layouts.PARTITIONS, fixed.model_dump(include={"k", "m", "epoch"})
    return Layout.of(rows, members=fixed.members, store=store, upgraded=upgraded, **shape)


def next_layout(layout: Layout, findings: Findings, members: list[Member] | None = None) -> Layout:
    """Other `members` give it a new goal."""
    n, goals = layout.k + layout.m, list(layout.goals)
    rows = [
        [_advanced(seat, layout, at in findings.finished) for at, seat in enumerate(row, p * n)]
        for p, row in enumerate(layout.rows)
    ]
    if members and members != layout.members:
        rows, goals = _planned_afresh(rows, layout, members)
    members = members or layout.members
    released, starter = [], _Starter(members, findings)
    for partition, (row, before) in enumerate(zip(rows, layout.rows, strict=True)):
        starter.start(partition, row, before, goals[partition * n : (partition + 1) * n])
        released += [(partition, node) for node in sorted(nodes_in(before) - nodes_in(row))]
    return Layout.of(
        rows,
        goals,
        epoch=layout.epoch + 1,
        members=_without_the_drained(layout, members, findings),
        released=released,
        **layout.model_dump(include={"store", "k", "m", "upgraded"}),
    )


def is_the_same_but_for_its_epoch(layout: Layout, other: Layout) -> bool:
    return layout.model_dump(exclude={"epoch"}) == other.model_dump(exclude={"epoch"})


def places_to_go(layout: Layout) -> tuple[int, int]:
    """How many are yet to be moved, and to be rebuilt."""
    seats = [seat for row in layout.rows for seat in row]
    pairs = zip(seats, layout.goals, strict=True)
    later = (s for s, goal in pairs if s.node != goal and layout.members[s.node].role != "left")
    moving = sum(seat.state == "moving" for seat in seats)
    return moving + sum(1 for _ in later), sum(seat.is_lost for seat in seats)


def _advanced(seat: Seat, layout: Layout, is_finished: bool) -> Seat:
    if seat.state == "vacant":
        return seat if layout.members[seat.node].role == "left" else Seat(seat.node, "rebuilding")
    return Seat(seat.node) if is_finished else seat


def _planned_afresh(
    rows: list[list[Seat]], layout: Layout, members: Sequence[Member]
) -> tuple[list[list[Seat]], list[int]]:
    """Return the seats, and their goals."""

    def holder(seat: Seat) -> int:
        is_unwanted = seat.state == "moving" and members[seat.node].role == "draining"
        return seat.nodes[-1] if is_unwanted else seat.node

    rows = [[_without_the_dropped(seat, members) for seat in row] for row in rows]
    planned = plan_rows([list(map(holder, row)) for row in rows], members, layout.epoch)
    goals, n = [node for row in planned for node in row], layout.k + layout.m
    for slot in layout.moving:
        seat = rows[slot // n][slot % n]
        has_changed = members[seat.node] != layout.members[seat.node]
        if seat.state == "moving" and has_changed and goals[slot] != seat.node:
            rows[slot // n][slot % n] = _turned_round(seat)
    return rows, goals


def _turned_round(seat: Seat) -> Seat:
    """A move cannot just be called off. Its new node may have what the previous one lacks."""
    return Seat(seat.nodes[-1], "moving", seat.node)


def _without_the_dropped(seat: Seat, members: Sequence[Member]) -> Seat:
    if members[seat.nodes[-1]].role == "left":
        return Seat(seat.node, "vacant")
    if members[seat.node].role == "left":
        return Seat(seat.nodes[-1], "rebuilding")  # What only the new node had is lost.
    return seat


class _Starter:
    """Starts what each partition can now do towards its goals."""

    def __init__(self, members: Sequence[Member], findings: Findings) -> None:
        self._members, self._findings = members, findings
        self._serving = [node for node, member in enumerate(members) if member.role == "serving"]
        self._zones = [zone_of(node, member.zone) for node, member in enumerate(members)]
        self._stood_in = Counter[int]()

    def start(self, partition: int, row: list[Seat], before: Row, goals: Sequence[int]) -> None:
        members, findings, seated = self._members, self._findings, nodes_in(before)

        def may_join(node: int) -> bool:
            return node not in seated and findings.may_join(partition, node)

        def heir_of(place: int) -> int | None:
            """A lost place does not wait for a goal that is silent, is full or has strays."""
            if may_join(goals[place]):
                return goals[place]
            taken = nodes_in(row).union(goals)
            free = [node for node in self._serving if node not in taken and may_join(node)]
            return self._stand_in(free, row, place) if free else None

        for place, seat in enumerate(row):
            if members[seat.node].role == "left" and (heir := heir_of(place)) is not None:
                row[place] = Seat(heir, "vacant")
        for place, seat in enumerate(row):
            is_due = self._is_an_unfit_heir(seat) and all(s.previous is None for s in row)
            if is_due and (heir := heir_of(place)) is not None:
                row[place] = Seat(heir, "rebuilding", seat.node)
        if is_changing(row):
            return
        heard = (place for place, seat in enumerate(row) if seat.node not in findings.silent)
        if movable := [place for place in heard if may_join(goals[place])]:
            place = min(movable, key=lambda place: members[row[place].node].role != "draining")
            row[place] = Seat(goals[place], "moving", row[place].node)

    def _is_an_unfit_heir(self, seat: Seat) -> bool:
        """It can be relieved if it answers."""
        if seat.state != "rebuilding" or seat.node in self._findings.silent:
            return False
        return seat.node in self._findings.full or self._members[seat.node].role == "draining"

    def _stand_in(self, free: Sequence[int], row: Sequence[Seat], place: int) -> int:
        in_zone = Counter(self._zones[seat.node] for at, seat in enumerate(row) if at != place)
        node = min(free, key=lambda node: (in_zone[self._zones[node]], self._stood_in[node]))
        self._stood_in[node] += 1
        return node


def _without_the_drained(layout: Layout, members: list[Member], findings: Findings) -> list[Member]:
    """A node leaves once it is empty, so that nobody need contact it again."""
    in_use = findings.silent.union(*map(nodes_in, layout.rows), (i for _, i in findings.strays))
    return [
        Member(role="left") if member.role == "draining" and node not in in_use else member
        for node, member in enumerate(members)
    ]
