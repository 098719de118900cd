"""The time, for writers whose own clocks may be wrong."""

import time
from collections.abc import Sequence
from statistics import median_low
from typing import Protocol

from coopmsr_s3._node.bucket import Clock

CLOCK_MARGIN = 1.25
"""For waiting out a lease. A clock that is being corrected runs up to a twelfth fast or slow."""
_SLACK = 3  # Seconds. A server gives its time to the second, and the answer then travels.


class Server(Protocol):
    @property
    def clock(self) -> Clock: ...


def agreed_time(servers: Sequence[Server]) -> float:
    """This machine's, unless most of the servers disagree with it."""
    ours = time.time_ns() / 1e9
    offsets = [offset for server in servers if (offset := server.clock.clock_offset) is not None]
    theirs = time.monotonic() + median_low(offsets) if offsets else ours
    return ours if -1 <= ours - theirs <= _SLACK else theirs


class Stopwatch:
    """By whichever clock has run furthest. The monotonic one stands still while this machine is
    suspended. If it is a virtual one, its wall clock may too.
    """

    def __init__(self, servers: Sequence[Server]) -> None:
        self._servers = servers
        self._began = self._clocks()

    @property
    def began(self) -> float:
        return self._began[0]

    @property
    def seconds(self) -> float:
        return max(now - then for now, then in zip(self._clocks(), self._began, strict=True))

    def _clocks(self) -> tuple[float, ...]:
        return time.monotonic(), time.time(), agreed_time(self._servers)
