"""Bounds the memory that calls hold."""

import threading
from collections import deque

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

    def take(self, amount: int) -> None:
        ticket = object()
        with self._changed:
            if len(self._waiting) >= _MOST_WAITING:
                raise slow_down()
            self._waiting.append(ticket)
            is_admitted = self._changed.wait_for(
                lambda: self._waiting[0] is ticket and self._fits(0, amount), MOST_WAIT
            )
            self._waiting.remove(ticket)
            self._changed.notify_all()
            if not is_admitted:
                raise slow_down()
            self.used += amount

    def try_change(self, held: int, amount: int) -> bool:
        with self._changed:
            if amount > held and (self._waiting or not self._fits(held, amount)):
                return False
            self.used += amount - held
            self._changed.notify_all()
            return True

    def _fits(self, held: int, amount: int) -> bool:
        return self.used == held or self.used - held + amount <= self._limit


class Reservation:
    """One call's share of the memory."""

    def __init__(self, queue: MemoryQueue) -> None:
        self._queue = queue
        self._held = 0
        self._is_open = True
        self._lock = threading.Lock()

    def wait_for(self, amount: int) -> None:
        """In place of any earlier amount, since calls that hold and wait can block each other."""
        if amount <= _UNCOUNTED:
            self.try_change(amount)
            return
        self.close()  # So that no other thread changes it meanwhile.
        self._queue.take(amount)
        with self._lock:
            self._held, self._is_open = amount, True

    def try_change(self, amount: int) -> bool:
        with self._lock:
            return self._is_open and self._change(amount if amount > _UNCOUNTED else 0)

    def close(self) -> None:
        with self._lock:
            self._is_open = False
            self._change(0)

    def _change(self, amount: int) -> bool:
        if amount != self._held and not self._queue.try_change(self._held, amount):
            return False
        self._held = amount
        return True
