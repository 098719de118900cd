"""Gives every place a node, so that each node has its share and few places move."""

import random
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice

from coopmsr_s3._format.layouts import Member
from coopmsr_s3._layout.shares import Shares, Zone, zone_of

_SLACK = 0.049  # Of its share, by which a node may be off before any place moves for its sake.
_FREE_SLACK = 0.01  # The same, before places that are to move anyway go elsewhere.
_CHOICES = 8  # Partitions, of which the one that changes least takes a move.
_ROUNDING = 1e-6


def plan_rows(
    rows: Sequence[Sequence[int]], members: Sequence[Member], seed: int
) -> list[list[int]]:
    """Return each partition's nodes, by place. A node that stays in one keeps its place."""
    serving = {node: member for node, member in enumerate(members) if member.role == "serving"}
    zones = {node: zone_of(node, member.zone) for node, member in enumerate(members)}
    planner = _Planner(rows, serving, seed)
    for partition in range(len(rows)):
        planner.trim(partition)
    for partition in planner.random.sample(range(len(rows)), len(rows)):
        planner.fill(partition)
    planner.balance()
    return [planner.seat(partition, row, zones) for partition, row in enumerate(rows)]


class _Planner:
    """It chooses at random among equals, so that a node shares about as many partitions with each
    of the others. All of them then take the same part in its repair.
    """

    def __init__(
        self, rows: Sequence[Sequence[int]], serving: Mapping[int, Member], seed: int
    ) -> None:
        self.random = random.Random(seed)
        self._n = len(rows[0])
        self._shares = Shares(serving, self._n, len(rows))
        self._zone, self._ideal = self._shares.zone_of, self._shares.ideal
        self._before = [serving.keys() & row for row in rows]
        self._rows: list[set[int]] = [set() for _ in rows]
        self._zones_in: list[Counter[Zone]] = [Counter() for _ in rows]
        self._zone_totals: Counter[Zone] = Counter()
        self._kept: dict[int, dict[int, None]] = {node: {} for node in serving}
        self._gained: dict[int, dict[int, None]] = {node: {} for node in serving}
        """Each node's partitions, in the order in which it would give them up."""
        self._may_move_more = True
        self._surplus = {node: -ideal for node, ideal in self._ideal.items()}
        for partition, row in enumerate(self._before):
            for node in sorted(row):
                self._add(partition, node)
        for node, held in self._kept.items():
            self._kept[node] = dict.fromkeys(self.random.sample(list(held), len(held)))

    def trim(self, partition: int) -> None:
        """Take out nodes, until the zones that have too few places can be given them."""
        row, have, zone = self._rows[partition], self._zones_in[partition], self._zone
        most, fewest = self._shares.most, self._shares.fewest
        while spare := [node for node in sorted(row) if have[zone[node]] > most[zone[node]]]:
            self._remove(partition, max(spare, key=self._fullness))
        while len(row) + self._owed(partition) > self._n:
            spare = [node for node in sorted(row) if have[zone[node]] > fewest[zone[node]]]
            self._remove(partition, max(spare, key=self._fullness))

    def fill(self, partition: int) -> None:
        row, have = self._rows[partition], self._zones_in[partition]
        if len(row) == self._n:
            return
        emptiest_first = sorted(self._ideal, key=self._fullness)
        for limits in (self._shares.fewest, self._shares.most):
            for node in emptiest_first:
                if len(row) == self._n:
                    return
                if node not in row and have[zone := self._zone[node]] < limits[zone]:
                    self._add(partition, node)

    def balance(self) -> None:
        """A node that is off its share takes from, or gives to, those that are off the other way.
        That leaves each of those within a place of its own.
        """
        newcomers = [node for node, kept in self._kept.items() if not kept]
        self._bring_within(0, newcomers)
        self._may_move_more = False
        self._bring_within(_FREE_SLACK, self._ideal)
        self._may_move_more = True
        self._bring_within(_SLACK, self._ideal)

    def seat(self, partition: int, before: Sequence[int], zones: Mapping[int, Zone]) -> list[int]:
        """Where it can, a place stays in its zone. So no zone has too many halfway."""
        arrivals = sorted(self._rows[partition].difference(before))
        self.random.shuffle(arrivals)
        seated = {place: i for place, i in enumerate(before) if i in self._rows[partition]}
        for place, node in enumerate(before):
            zone = zones.get(node)
            if place not in seated and (near := [i for i in arrivals if self._zone[i] == zone]):
                seated[place] = near[0]
                arrivals.remove(near[0])
        return [seated[place] if place in seated else arrivals.pop() for place in range(self._n)]

    def _bring_within(self, slack: float, nodes: Iterable[int]) -> None:
        for node in sorted(nodes, key=self._surplus.__getitem__):
            allowed = max(1 - _ROUNDING, slack * self._ideal[node])
            while abs(self._surplus[node]) > allowed and self._shift(node):
                pass

    def _shift(self, node: int) -> bool:
        """Move one place to or from the node, through others if there is no direct way."""
        sign = 1 if self._surplus[node] > 0 else -1
        partners = sorted(self._ideal, key=self._surplus.__getitem__, reverse=sign < 0)
        towards_node: dict[int, int] = {node: node}
        reached = deque([node])
        while reached:
            near = reached.popleft()
            for far in partners:
                if far in towards_node or not self._partitions_for(*(near, far)[::sign]):
                    continue
                towards_node[far] = near
                if sign * self._surplus[far] < -_ROUNDING:
                    return self._move_along(far, towards_node, sign)
                reached.append(far)
        return False

    def _move_along(self, far: int, towards_node: Mapping[int, int], sign: int) -> bool:
        while (near := towards_node[far]) != far:
            giver, taker = (near, far)[::sign]
            if not (choices := self._partitions_for(giver, taker)):
                return True  # An earlier move took the room. The next search finds another way.
            partition = min(choices, key=lambda partition: self._cost(partition, giver))
            self._remove(partition, giver)
            self._add(partition, taker)
            far = near
        return True

    def _cost(self, partition: int, giver: int) -> tuple[bool, int]:
        """A place that is to move anyway is free. A partition takes a round for each move."""
        before = self._before[partition]
        return giver in before, len(self._rows[partition] - before)

    def _partitions_for(self, giver: int, taker: int) -> list[int]:
        return list(islice(self._each_partition_for(giver, taker), _CHOICES))

    def _each_partition_for(self, giver: int, taker: int) -> Iterator[int]:
        source, target, count = self._zone[giver], self._zone[taker], len(self._rows)
        fewest, most, totals = (
            self._shares.fewest[source],
            self._shares.most[target],
            self._zone_totals,
        )
        if source != target and (
            totals[source] == fewest * count or totals[target] == most * count
        ):
            return
        for partition in chain(
            self._gained[giver], self._kept[giver] if self._may_move_more else ()
        ):
            have = self._zones_in[partition]
            suits_zones = source == target or (have[source] > fewest and have[target] < most)
            if suits_zones and taker not in self._rows[partition]:
                yield partition

    def _owed(self, partition: int) -> int:
        have = self._zones_in[partition]
        return sum(max(0, n - have[zone]) for zone, n in self._shares.fewest.items() if n)

    def _fullness(self, node: int) -> float:
        return (self._surplus[node] + self.random.random()) / self._ideal[node]

    def _add(self, partition: int, node: int) -> None:
        self._rows[partition].add(node)
        (self._kept if node in self._before[partition] else self._gained)[node][partition] = None
        self._count(partition, node, 1)

    def _remove(self, partition: int, node: int) -> None:
        self._rows[partition].remove(node)
        del (self._kept if node in self._before[partition] else self._gained)[node][partition]
        self._count(partition, node, -1)

    def _count(self, partition: int, node: int, change: int) -> None:
        self._surplus[node] += change
        self._zones_in[partition][self._zone[node]] += change
        self._zone_totals[self._zone[node]] += change
