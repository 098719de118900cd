"""The nodes as one operation sees them: sends a request to each, and remembers who failed."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

from coopmsr_s3._catalog.members.labels import Labels
from coopmsr_s3._catalog.members.readmission import Readmission
from coopmsr_s3._errors import NodeFailure, NodeFull, TooSlow, UnavailableError
from coopmsr_s3._node.node import LEFT_BEHIND, Node, Nodes
from coopmsr_s3._reports import Problem, ProblemLog

R = TypeVar("R")

PATIENCE = 2.0
"""Seconds that a reader waits for a node that it can do without."""


class Roster:
    """A node that fails is `down` until it is readmitted. It is never taken for empty.

    `remembering` is for many operations in a row, which then share what was just learnt.
    """

    def __init__(self, nodes: Nodes, log: ProblemLog, *, remembering: bool = False) -> None:
        self.nodes = nodes
        self.config = nodes.config
        self.k = nodes.config.code.k
        self.log = log
        self.down: dict[int, NodeFailure] = {}
        self.dropped: set[int] = set()
        """The nodes that were down at any time."""
        self.labels = Labels(nodes.config)
        self.is_remembering = remembering
        self._readmission = Readmission(nodes)
        self.start_afresh()

    @property
    def up(self) -> list[int]:
        return [node.index for node in self.nodes if node.index not in self.down]

    @property
    def full(self) -> set[int]:
        return {index for index, why in self.down.copy().items() if isinstance(why, NodeFull)}

    def start_afresh(self) -> None:
        probes = self.nodes.start_afresh(remembering=self.is_remembering)
        if probes and not self.is_remembering:  # Upkeep must not miss a node that is back.
            wait(probes, PATIENCE)

    def mark_down(self, index: int, failure: NodeFailure) -> None:
        self._readmission.postpone(index)
        self.down[index] = failure.copy()
        self.dropped.add(index)
        self.log.add(unreachable(self.nodes[index], failure))

    def readmit(self, *, waiting: bool = False) -> bool:
        """Return whether any node has come back. A long operation calls this now and then."""
        before = len(self.down)
        for index, label in self._readmission.answers(self.down, PATIENCE * waiting):
            if self.labels.admits(index, label):
                del self.down[index]
        return len(self.down) < before

    def require(self, count: int, action: str) -> None:
        if len(self.up) < count:
            raise UnavailableError(
                f"{action} needs {count} of the {len(self.nodes)} nodes, and has {len(self.up)}. "
                + self.explain_down()
            )

    def explain_down(self) -> str:
        by_cause: dict[str, list[int]] = {}
        for index, failure in sorted(self.down.copy().items()):
            by_cause.setdefault(str(failure), []).append(index)
        return " ".join(
            f"{name_nodes(nodes).capitalize()}: {cause}." for cause, nodes in by_cause.items()
        )

    def start_each(
        self, request: Callable[[Node], R], indexes: Iterable[int] | None = None
    ) -> dict[int, Future[R]]:
        """Send a request to these nodes, or to all that are up."""
        nodes = [self.nodes[index] for index in (self.up if indexes is None else indexes)]
        return {node.index: node.pool.submit(request, node) for node in nodes}

    def on_each(
        self,
        request: Callable[[Node], R],
        indexes: Iterable[int] | None = None,
        enough: Callable[[dict[int, R]], bool] | None = None,
    ) -> dict[int, R]:
        return self.gather(self.start_each(request, indexes), enough)

    def gather(
        self, started: dict[int, Future[R]], enough: Callable[[dict[int, R]], bool] | None = None
    ) -> dict[int, R]:
        """Return the answers. Once `enough` accepts those so far, the rest get only a moment."""
        pending = {future: index for index, future in started.items()}
        answers: dict[int, R] = {}
        deadline = None
        while pending:
            timeout = None if deadline is None else max(0.0, deadline - time.monotonic())
            if not (done := wait(pending, timeout, FIRST_COMPLETED).done):
                break
            for future in [future for future in pending if future in done]:
                index = pending.pop(future)
                if isinstance(failure := future.exception(), NodeFailure):
                    self.mark_down(index, failure)
                else:
                    answers[index] = future.result()
            if not (enough and enough(answers)):
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + PATIENCE
        for index in pending.values():
            self.mark_down(index, TooSlow(LEFT_BEHIND))
        return answers

    def try_each(self, request: Callable[[Node], object], indexes: Iterable[int]) -> None:
        """For a request that is worth neither a failure nor a long wait."""
        wait(self.start_each(request, indexes).values(), PATIENCE)


def unreachable(node: Node, cause: object) -> Problem:
    return Problem("unreachable", f"{node} {cause}", nodes=(node.index,))


def name_nodes(indexes: Iterable[int]) -> str:
    ordered = sorted(indexes)
    return f"node{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered))}"
