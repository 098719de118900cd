"""Counts downloads as they happen, paces them, and measures how fast each node is."""

import threading
import time

from coopmsr_s3._node.threads import DownloadPause

_BURST_SECONDS = 0.05
_HEAD_START = 24 << 20
_MEMORY_SECONDS = 10


class Cancelled(Exception):
    """Nobody waits for this download any more."""


class Throttle:
    """Holds all the threads that share it to `rate` bytes per second in total."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._paid_until = 0.0
        self._lock = threading.Lock()

    def pay(self, amount: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._paid_until = max(self._paid_until, now - _BURST_SECONDS) + amount / self.rate
            delay = self._paid_until - now
        if delay > 0:
            time.sleep(delay)


class Pace:
    """The recent speed of a node's connections. Racing threads may lose an update."""

    def __init__(self) -> None:
        self._bytes = self._seconds = 0.0

    def add(self, amount: int, seconds: float) -> None:
        keep = 0.5 if self._seconds > _MEMORY_SECONDS else 1
        self._bytes = keep * self._bytes + amount
        self._seconds = keep * self._seconds + seconds

    @property
    def rate(self) -> float:
        return self._bytes / (self._seconds + 1e-4)


class Meter:
    """Counts every request sent and every byte received, in failed attempts too.

    Past a head start, the download stands still during a `pause`. A `patient` one never gives up on
    a node for being slow.
    """

    def __init__(
        self,
        throttle: Throttle | None = None,
        pause: DownloadPause | None = None,
        *,
        patient: bool = False,
    ) -> None:
        self.patient = patient
        self.requests = 0
        self.received = 0
        self.arrived = 0
        """Bytes off the wire, which run ahead of those `received` in whole blocks."""
        self.started = self.last_progress = time.monotonic()
        self.cancelled = False
        self._throttle = throttle
        self._pause = pause
        self._lock = threading.Lock()

    def count_request(self) -> None:
        if self.cancelled:
            raise Cancelled
        with self._lock:
            self.requests += 1

    def note_arrival(self, amount: int) -> None:
        self.arrived += amount
        self.last_progress = time.monotonic()
        if self.cancelled:
            raise Cancelled

    def count_bytes(self, amount: int) -> None:
        with self._lock:
            self.received += amount
        if self._throttle:
            self._throttle.pay(amount)
        if self._pause and self.received > _HEAD_START:
            self._pause.wait()
