"""Bounds the memory that calls hold."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from coopmsr_gateway._protocol.errors import S3Error

WORKERS = 128
MOST_WAIT = 45.0  # Seconds. Clients give up after 60.
_MOST_WAITING = WORKERS * 3 // 4  # The other workers stay free for small calls.
_UNCOUNTED = 2 << 20  # The number of workers bounds what is this small.


def slow_down() -> S3Error:
    return S3Error("SlowDown", "The gateway is busy. Try again.", {"Retry-After": "1"})


class MemoryQueue:
    """Admits calls in order of arrival. One that needs more than the limit runs alone."""

    def __init__(self, limit: int) -> None:
        self.used = 0
        self._limit = limit
        self._waiting: deque[object] = deque()
        self._changed = threading.Condition()

    @contextmanager
    def hold(self, amount: int) -> Iterator[None]:
        if amount <= _UNCOUNTED:
            yield
            return
        self._take(amount)
        try:
            yield
        finally:
            with self._changed:
                self.used -= amount
                self._changed.notify_all()

    def _take(self, amount: int) -> None:
        ticket = object()

        def may_start() -> bool:
            fits = not self.used or self.used + amount <= self._limit
            return fits and self._waiting[0] is ticket

        with self._changed:
            if len(self._waiting) >= _MOST_WAITING:
                raise slow_down()
            self._waiting.append(ticket)
            is_admitted = self._changed.wait_for(may_start, MOST_WAIT)
            self._waiting.remove(ticket)
            self._changed.notify_all()
            if not is_admitted:
                raise slow_down()
            self.used += amount
