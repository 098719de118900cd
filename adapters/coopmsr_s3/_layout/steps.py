"""From one layout to the next. Clients of both work side by side, so each step is small:

    a node gives way:    whole --> moving, on both nodes --> whole, on the new one
    a node is dropped:   whole --> vacant, with its heir named --> rebuilding --> whole

A partition moves one place at a time, and none while it has lost any.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from coopmsr_s3._format import layouts
from coopmsr_s3._format.layouts import Layout, Member, Seat, is_changing, nodes_in
from coopmsr_s3._layout.planning import plan_rows


@dataclass
class Findings:
    """What a pass over the nodes has shown, under one layout."""

    finished: set[int] = field(default_factory=set)
    """The partitions whose new nodes have all that they need."""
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
    rows = [tuple(map(Seat, row)) for row in plan_rows(nobody, _serving(members), 0)]
    return Layout.of(rows, store=store, k=k, m=m, epoch=1, members=members)


def as_a_pool(fixed: Layout, store: str, *, upgraded: bool = False) -> Layout:
    """Epoch 0, cut into partitions."""
    rows, shape = fixed.rows * layouts.PARTITIONS, fixed.model_dump(include={"k", "m", "epoch"})
    return Layout.of(rows, members=fixed.members, store=store, upgraded=upgraded, **shape)


def next_layout(layout: Layout, findings: Findings, members: list[Member] | None = None) -> Layout:
    """Other `members` give it a new goal."""
    n, goals = layout.k + layout.m, list(layout.goals)
    rows = [
        [_advanced(seat, layout, partition in findings.finished) for seat in row]
        for partition, row in enumerate(layout.rows)
    ]
    if members and members != layout.members:
        rows = [[_without_leavers(seat, members) for seat in row] for row in rows]
        nodes = [[seat.node for seat in row] for row in rows]
        goals = [node for row in plan_rows(nodes, _serving(members), layout.epoch) for node in row]
    members = members or layout.members
    released = []
    for partition, (row, before) in enumerate(zip(rows, layout.rows, strict=True)):
        own_goals, seated = goals[partition * n : (partition + 1) * n], nodes_in(before)
        joiners = {
            place: node
            for place, node in enumerate(own_goals)
            if node not in seated and findings.may_join(partition, node)
        }
        _start_changes(row, joiners, members, findings.silent)
        released += [(partition, node) for node in sorted(seated - nodes_in(row))]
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
    return len(layout.moving) + sum(1 for _ in later), sum(seat.is_lost for seat in seats)


def _serving(members: Sequence[Member]) -> dict[int, Member]:
    return {node: member for node, member in enumerate(members) if member.role == "serving"}


def _advanced(seat: Seat, layout: Layout, is_finished: bool) -> Seat:
    if seat.state == "vacant":
        return seat if layout.members[seat.node].role == "left" else Seat(seat.node, "rebuilding")
    return Seat(seat.node) if is_finished else seat


def _without_leavers(seat: Seat, members: Sequence[Member]) -> Seat:
    """Writes go to both nodes of a move, so it can be called off at any time."""
    role = members[seat.node].role
    if seat.state == "rebuilding" and role == "draining":
        return Seat(seat.node)  # It may be full. The move rebuilds what it lacks.
    if seat.previous is None:
        return Seat(seat.node, "vacant") if role == "left" else seat
    if members[seat.previous].role == "left":
        return Seat(seat.node, "vacant")
    return seat if role == "serving" else Seat(seat.previous)


def _start_changes(
    row: list[Seat], joiners: dict[int, int], members: Sequence[Member], silent: set[int]
) -> None:
    for place, node in joiners.items():
        if members[row[place].node].role == "left":
            row[place] = Seat(node, "vacant")
    movable = [place for place in joiners if row[place].node not in silent]
    if movable and not is_changing(row):
        place = min(movable, key=lambda place: members[row[place].node].role != "draining")
        row[place] = Seat(joiners[place], "moving", row[place].node)


def _without_the_drained(layout: Layout, members: list[Member], findings: Findings) -> list[Member]:
    """A node leaves once it is empty, so that nobody need contact it again."""
    in_use = findings.silent.union(*map(nodes_in, layout.rows), (i for _, i in findings.strays))
    return [
        Member(role="left") if member.role == "draining" and node not in in_use else member
        for node, member in enumerate(members)
    ]
