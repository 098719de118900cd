"""One request to each of some nodes, and what has come of it so far."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, wait
from typing import Generic, TypeVar

from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._places.places import Place, Places

R = TypeVar("R")


class Round(Generic[R]):
    """A request that `is_a_short_read` may be made twice, and the first may outlast the round."""

    def __init__(
        self,
        nodes: Places,
        request: Callable[[Place], R],
        *,
        is_a_short_read: bool = False,
        size: int = 0,
    ) -> None:
        self.started = time.monotonic()
        self.answers: dict[int, R] = {}
        self.failures: dict[int, NodeFailure] = {}
        self._pending: dict[Future[R], int] = {}
        self.nodes, self._request = nodes, request
        self._is_a_short_read, self._size = is_a_short_read, size

    @property
    def pending(self) -> set[int]:
        return set(self._pending.values())

    def add(self, indexes: Iterable[int]) -> None:
        nodes, hurried = self.nodes, []
        for index in indexes:
            if self._is_a_short_read and nodes[index].answers_at_once:
                hurried.append(index)
            else:
                self._send(index)
        if hurried:
            self.answers |= nodes.ask_in_a_hurry(self._request, hurried)
            for index in hurried:
                if index not in self.answers:
                    self._send(index)

    def wait(self, seconds: float | None = None, *, for_all: bool = True) -> list[int]:
        """Return the nodes that have answered or failed since the last call."""
        if not self._pending:
            return []
        done = wait(self._pending, seconds, ALL_COMPLETED if for_all else FIRST_COMPLETED).done
        ended = []
        for future in [future for future in self._pending if future in done]:
            ended.append(index := self._pending.pop(future))
            if isinstance(failure := future.exception(), NodeFailure):
                self.failures[index] = failure
            else:
                self.answers[index] = future.result()
        return ended

    def abandon(self) -> None:
        """Drop the requests that still wait for their turn."""
        while self._pending:
            self._pending.popitem()[0].cancel()

    def _send(self, index: int) -> None:
        node = self.nodes[index]
        self._pending[node.pool_for(self._size).submit(self._request, node)] = index
