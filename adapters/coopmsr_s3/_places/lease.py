"""The newest layout that a client knows, and for how long it may trust that."""

import threading

from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._places.clocks import Stopwatch

LAYOUT_SECONDS = 4.0
"""Whoever announces a layout waits for longer than this before anything depends on it."""


class Lease:
    def __init__(self, layout: Layout) -> None:
        self.was_ever_held = False
        self._state: tuple[Layout, Stopwatch | None] = layout, None
        self._lock = threading.Lock()

    @property
    def layout(self) -> Layout:
        return self._state[0]

    def holds(self, layout: Layout) -> bool:
        known, age = self._state
        return known.epoch == layout.epoch and age is not None and age.seconds < LAYOUT_SECONDS

    def was_renewed(self, layout: Layout, since: float) -> bool:
        """Whether it holds, or else has at least been confirmed after that monotonic time."""
        known, age = self._state
        is_confirmed = known.epoch == layout.epoch and age is not None and age.began >= since
        return is_confirmed or self.holds(layout)

    def renew(self, layout: Layout, asked: Stopwatch) -> None:
        """Labels that were `asked` for since then have shown nothing newer."""
        with self._lock:
            known, age = self._state
            if known.epoch == layout.epoch and not (age and age.began > asked.began):
                self._state, self.was_ever_held = (known, asked), True

    def doubt(self) -> None:
        with self._lock:
            self._state = self.layout, None

    def adopt(self, layout: Layout) -> None:
        with self._lock:
            if layout.epoch > self.layout.epoch:
                self._state = layout, None

    def forget(self) -> None:
        with self._lock:
            self._state = Layout.fixed(self.layout.k, self.layout.m), None
            self.was_ever_held = False
