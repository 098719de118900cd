"""Sends a request to each of some places, and remembers who failed."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from typing import TypeVar

from coopmsr_s3._catalog.members.rounds import Round
from coopmsr_s3._errors import NodeFailure, NodeFull, TooSlow
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.node import LEFT_BEHIND, Node
from coopmsr_s3._places.places import Place, Places
from coopmsr_s3._reports import Problem, ProblemLog

R = TypeVar("R")

PATIENCE = 2.0
"""Seconds that a reader waits for a node that it can do without."""


class Attendance:
    """A place that fails is `down`. It is never taken for empty."""

    nodes: Places

    def __init__(self, log: ProblemLog) -> None:
        self.log = log
        self.down: dict[int, NodeFailure] = {}
        self.dropped: set[int] = set()
        """The nodes that were down at any time."""

    @property
    def members(self) -> Sequence[int]:
        return range(len(self.nodes))

    @property
    def up(self) -> list[int]:
        return [index for index in self.members if index not in self.down]

    @property
    def full(self) -> set[int]:
        return {index for index, why in self.down.copy().items() if isinstance(why, NodeFull)}

    def mark_down(self, index: int, failure: NodeFailure) -> None:
        self.down[index] = failure.copy()
        self.dropped.add(index)
        self.log.add(unreachable(self.nodes[index], failure))

    def name(self, indexes: Iterable[int]) -> str:
        return name_nodes(self.nodes.numbers(indexes))

    def explain_down(self) -> str:
        by_cause: dict[str, list[int]] = {}
        for index, failure in sorted(self.down.copy().items()):
            by_cause.setdefault(str(failure), []).append(index)
        return " ".join(
            f"{self.name(nodes).capitalize()}: {cause}." for cause, nodes in by_cause.items()
        )

    def avoided(self) -> set[int]:
        """The nodes that a reader does without if it can."""
        return self.nodes.late().union(self.down)

    def note_late(self, indexes: Iterable[int], others_took: float) -> None:
        for index in indexes:
            self.nodes[index].lateness.note(others_took + _good_time())

    def start_each(
        self, request: Callable[[Place], R], indexes: Iterable[int] | None = None
    ) -> dict[int, Future[R]]:
        """Send a small request to these nodes, or to all that are up."""
        nodes = [self.nodes[index] for index in (self.up if indexes is None else indexes)]
        return {node.index: node.pool_for(0).submit(request, node) for node in nodes}

    def on_each(
        self, request: Callable[[Place], R], indexes: Iterable[int] | None = None
    ) -> dict[int, R]:
        round = Round(self.nodes, request)
        round.add(self.up if indexes is None else indexes)
        return self.gather(round)

    def start_reads(
        self, read: Callable[[Place], R], indexes: Iterable[int] | None = None
    ) -> Round[R]:
        round = Round(self.nodes, read, is_a_short_read=True)
        round.add(self.up if indexes is None else indexes)
        return round

    def ends_in_good_time(self, round: Round[R]) -> bool:
        """Wait a moment, and return whether every node has answered."""
        round.wait(_good_time())
        return not (round.pending or round.failures)

    def gather(
        self, round: Round[R], enough: Callable[[dict[int, R]], bool] | None = None
    ) -> dict[int, R]:
        """Return the answers. Once `enough` accepts those so far, the rest get only a moment, and
        those known to be late get none.
        """
        sufficed = None
        while round.pending:
            if not (enough and enough(round.answers)):
                sufficed = None
                round.wait(for_all=not enough)
                continue
            sufficed = sufficed or time.monotonic()
            patience = 0 if round.pending <= self.nodes.late() else PATIENCE
            ended = round.wait(max(0.0, sufficed + patience - time.monotonic()), for_all=False)
            if time.monotonic() - sufficed > _good_time():
                self.note_late(ended or round.pending, sufficed - round.started)
            if not ended:
                break
        failures = round.failures | dict.fromkeys(round.pending, TooSlow(LEFT_BEHIND))
        for index, failure in failures.items():
            if round.nodes.row[index] == self.nodes.row[index]:
                self.mark_down(index, failure)
        round.abandon()
        return round.answers

    def try_each(self, request: Callable[[Place], object], indexes: Iterable[int]) -> None:
        """For a request that is worth neither a failure nor a long wait."""
        wait(self.start_each(request, indexes).values(), PATIENCE)

    def _start_writes(
        self, name: Name, all_contents: Mapping[int, bytes | memoryview]
    ) -> Callable[[], bool]:
        contents = {index: body for index, body in all_contents.items() if index not in self.down}
        nodes, size = self.nodes, max(map(len, contents.values()), default=0)
        round = Round(nodes, lambda node: node.write(name, contents[node.index]), size=size)
        started = ((i, nodes[i].write_soon(name, content)) for i, content in contents.items())
        soon = {index: write for index, write in started if write}
        round.add(index for index in contents if index not in soon)

        def finish() -> bool:
            try:
                wait(soon.values(), PATIENCE)
            finally:
                missed = [i for i, w in soon.items() if w.cancel() or not (w.done() and w.result())]
            round.add(missed)
            return all(self.gather(round).values())

        return finish


def _good_time() -> float:
    """A node that trails the others by more seconds is late."""
    return PATIENCE / 4


def unreachable(node: Node | Place, cause: object) -> Problem:
    return Problem("unreachable", f"{node} {cause}", nodes=(node.number,))


def name_nodes(numbers: Iterable[int]) -> str:
    ordered = sorted(numbers)
    return f"node{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered))}"
