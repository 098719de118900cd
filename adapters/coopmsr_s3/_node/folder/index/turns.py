"""One thread of one process uses an index at a time."""

import fcntl
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from coopmsr_s3._node.folder.watchdog import beat

_RELEASE_SECONDS = 2

_changed = threading.Condition()
_taken: set["Turn"] = set()
_is_paused = False


class Turn:
    """Among this process's threads. A turn is noted as taken before it looks for a pause, and a
    pause before it looks for turns. So one sees the other, with no lock that all would share.
    """

    def __init__(self) -> None:
        self._mutex = threading.Lock()

    def __enter__(self) -> None:
        while not self._enter(blocking=True):
            with _changed:
                _changed.wait_for(lambda: not _is_paused)

    def __exit__(self, *_: object) -> None:
        self.leave()

    def try_to_enter(self) -> bool:
        return self._enter(blocking=False)

    def leave(self) -> None:
        _taken.remove(self)
        self._mutex.release()
        if _is_paused:
            with _changed:
                _changed.notify_all()

    def lock(self, descriptor: int) -> None:
        """Among processes, until it is unlocked or closed. Work that was given up stops here."""
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        beat()

    def _enter(self, *, blocking: bool) -> bool:
        if not self._mutex.acquire(blocking):
            return False
        _taken.add(self)
        if _is_paused:
            self.leave()
            return False
        return True


@contextmanager
def folders_released() -> Iterator[None]:
    """Hold no folder node's lock within the block. A process that is about to suspend itself
    would otherwise hold up every other. It waits only a moment for a disk that hangs.
    """
    global _is_paused
    try:
        with _changed:
            _is_paused = True
            _changed.wait_for(lambda: not _taken, _RELEASE_SECONDS)
        yield
    finally:
        with _changed:
            _is_paused = False
            _changed.notify_all()
