"""Runs work on a disk from threads that can be left behind, since a disk's calls never time out."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures import TimeoutError as FutureTimeout
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from coopmsr_s3._node.bucket import AttemptFailed, Trouble
from coopmsr_s3._node.threads import Pool

R = TypeVar("R")

_MOST_THREADS = 1024
_SLICES = 4  # A pause of our own uses up only one of them.
_TIMEOUTS_BEFORE_DESPAIR = 3
_current = threading.local()


class Abandoned(Exception):
    """Nobody waits for this work any more."""


@dataclass
class _Work:
    beats: int = 0
    is_abandoned: bool = False


def beat() -> None:
    """Show that the work on this thread advances. Work that was given up ends here."""
    if work := getattr(_current, "work", None):
        if work.is_abandoned:
            raise Abandoned
        work.beats += 1


class Watchdog:
    """No work starts while any that was given up is still running. So a late read cannot spoil
    the buffer of the next attempt, and a dead disk holds few threads.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._pool = Pool(_MOST_THREADS)
        self._overdue: dict[Future[Any], float] = {}

    @property
    def is_overdue(self) -> bool:
        return bool(self._overdue)

    def run(self, function: Callable[[], R]) -> R:
        """Raises AttemptFailed if it goes for a timeout without a `beat`."""
        self._wait_for_overdue()
        work = _Work()
        future: Future[R] = self._pool.submit(_do, work, function)
        try:
            seen = silent = 0
            while not _ends(future, self._timeout / _SLICES):
                seen, silent = work.beats, silent + 1 if work.beats == seen else 0
                if silent == _SLICES:
                    raise self._silence()
            return future.result()
        finally:
            if not future.done():
                work.is_abandoned = True
                self._overdue[future] = time.monotonic()
                future.add_done_callback(self._overdue.pop)
            del future  # A traceback holds this frame, which would close a cycle.

    def clean_up(self, function: Callable[[], object], patience: float = 0) -> None:
        """Run it once the work that was given up has let go of its files."""
        overdue = list(self._overdue)

        def run() -> None:
            for future in overdue:
                future.exception()
            function()

        with suppress(RuntimeError, OSError):  # There is no thread for it.
            future = self._pool.submit(run)
            if patience and not overdue:
                _ends(future, patience)

    def close(self) -> None:
        self._pool.close()

    def _wait_for_overdue(self) -> None:
        for future, since in self._overdue.copy().items():
            hope = since + (_TIMEOUTS_BEFORE_DESPAIR - 1) * self._timeout - time.monotonic()
            if not _ends(future, max(0, min(hope, self._timeout))):
                raise self._silence()

    def _silence(self) -> AttemptFailed:
        return AttemptFailed(
            Trouble.SILENT,
            f"has a disk that hangs: it did nothing for {self._timeout:g} s. Check the disk, and "
            "that no process which uses the folder is suspended",
        )


def _do(work: _Work, function: Callable[[], R]) -> R:
    _current.work = work
    try:
        return function()
    finally:
        _current.work = None


def _ends(future: Future[Any], seconds: float) -> bool:
    try:
        future.exception(seconds)
    except FutureTimeout:
        return False
    return True
