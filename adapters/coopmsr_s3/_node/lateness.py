"""Remembers that a node kept a reader waiting, so that the next readers do without it."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._node.bucket import AttemptFailed
from coopmsr_s3._node.threads import Pool

_FIRST_SECONDS = 4.0
_LONGEST_SECONDS = 120.0
_PROBE_SECONDS = 1.0


class Lateness:
    """It lasts for a while, and then until a `probe` is answered in good time. A probe cannot show
    that shards still come slowly, so that while doubles if the node is soon late again.
    """

    def __init__(self, pool: Pool, probe: Callable[[], object]) -> None:
        self._pool, self._probe = pool, probe
        self._good_time: float | None = None
        self._seconds = _FIRST_SECONDS
        self._next_probe = -math.inf
        self._probing: Future[None] | None = None

    def note(self, good_time: float) -> None:
        """The node took longer than these seconds, and others did not."""
        if self._good_time is None:
            now = time.monotonic()
            is_a_relapse = now - self._next_probe < _LONGEST_SECONDS
            doubled = min(2 * self._seconds, _LONGEST_SECONDS)
            self._seconds = doubled if is_a_relapse else _FIRST_SECONDS
            self._next_probe, self._good_time = now + self._seconds, good_time

    def lasts(self) -> bool:
        if self._good_time is None:
            return False
        if time.monotonic() >= self._next_probe and (not self._probing or self._probing.done()):
            self._probing = self._pool.submit(self._look, self._good_time)
        return True

    def _look(self, good_time: float) -> None:
        started = time.monotonic()
        with suppress(AttemptFailed, NodeFailure):
            self._probe()
            if time.monotonic() - started < good_time:
                self._good_time = None
        self._next_probe = time.monotonic() + _PROBE_SECONDS
