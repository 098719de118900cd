"""Tells from where a get spends its time who holds it up: its destination, or the nodes."""

QUICK_RATE = 8 << 20  # Bytes per second.
_MOST_BEHIND = 1.0  # Seconds.
_MOST_STARVED = 0.03  # Seconds.
_PROOF = 16 << 20  # More than the system's buffers take for a client that reads nothing.


class DownloadPace:
    """A destination is slow from when it is a second behind the quick rate until it catches up."""

    def __init__(self, *, may_be_slow: bool) -> None:
        self.is_slow = False
        self._may_be_slow = may_be_slow
        self._behind = self._starved = 0.0
        self._taken_quickly = 0

    @property
    def is_proven_quick(self) -> bool:
        return self._taken_quickly >= _PROOF

    @property
    def is_starved(self) -> bool:
        """Whether it has lately waited longer for the nodes than for the destination."""
        return self._starved > _MOST_STARVED

    def note_read(self, seconds: float, cpu_seconds: float) -> None:
        """More requests would not shorten a wait for our own processors, only a wait for nodes."""
        idle = max(seconds - min(cpu_seconds, _MOST_STARVED), 0)
        self._starved = min(self._starved + idle, _MOST_BEHIND)

    def note_write(self, size: int, seconds: float) -> None:
        self._starved = max(self._starved - seconds, 0)
        self._behind = min(max(self._behind + seconds - size / QUICK_RATE, 0), 2 * _MOST_BEHIND)
        if self._may_be_slow:
            self.is_slow = self._behind > 0 if self.is_slow else self._behind >= _MOST_BEHIND
        self._taken_quickly = 0 if self.is_slow else self._taken_quickly + size
