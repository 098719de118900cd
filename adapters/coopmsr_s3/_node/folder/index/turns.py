"""One thread of one process uses an index at a time."""

import fcntl
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from coopmsr_s3._node.folder.watchdog import beat

_RELEASE_SECONDS = 2

_changed = threading.Condition()
_taken = 0
_is_paused = False


class Turn:
    """Among this process's threads."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()

    def __enter__(self) -> None:
        global _taken
        self._mutex.acquire()
        with _changed:
            _changed.wait_for(lambda: not _is_paused)
            _taken += 1

    def __exit__(self, *_: object) -> None:
        global _taken
        with _changed:
            _taken -= 1
            if _is_paused:
                _changed.notify_all()
        self._mutex.release()

    def lock(self, descriptor: int) -> None:
        """Among processes, until it is unlocked or closed. Work that was given up stops here."""
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        beat()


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
