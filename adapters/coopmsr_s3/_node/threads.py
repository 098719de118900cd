"""Threads that never hold up an exit, and limits on what they take on."""

import errno
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_this_thread = threading.local()


def start_thread(function: Callable[[], object]) -> threading.Thread:
    thread = threading.Thread(target=function, daemon=True)
    try:
        thread.start()
    except RuntimeError:
        advice = "Raise its limit on processes, or lower [network] connections"
        raise OSError(errno.EAGAIN, f"this machine cannot start another thread. {advice}") from None
    return thread


class Pool:
    """Like ThreadPoolExecutor, whose threads would keep the process waiting on a hung node."""

    def __init__(self, size: int) -> None:
        self.last_progress = 0.0
        """When any of its threads last called `note_progress`."""
        self._size = size
        self._started = 0
        self._unfinished = 0
        self._closed = False
        self._lock = threading.Lock()
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()

    @property
    def busy(self) -> int:
        return min(self._unfinished, self._size)

    def submit(self, function: Callable[..., R], *arguments: Any) -> Future[R]:
        future: Future[R] = Future()
        with self._lock:
            if self._closed:
                raise RuntimeError("the store is closed")
            if self._started <= self._unfinished and self._started < self._size:
                start_thread(self._work)
                self._started += 1
            self._unfinished += 1
            self._queue.put((future, partial(function, *arguments)))
        return future

    def close(self) -> None:
        """Fail the work that has not started, and wait for none."""
        with self._lock:
            self._closed = True
            for _ in range(self._started):
                self._queue.put(None)

    def _work(self) -> None:
        _this_thread.pool = self
        while item := self._queue.get():
            self._run(*item)
            del item  # An idle thread must not keep a shard in memory.
            with self._lock:
                self._unfinished -= 1

    def _run(self, future: Future[R], function: Callable[[], R]) -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            if self._closed:
                raise RuntimeError("the store is closed")
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)
        finally:
            del future, function  # The traceback holds this frame, which would close a cycle.


def note_progress() -> None:
    if pool := getattr(_this_thread, "pool", None):
        pool.last_progress = time.monotonic()


def map_ahead(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Like map, concurrent, and taking only a few items ahead of the caller."""
    pending: deque[Future[R]] = deque()
    with closing(Pool(threads)) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class MemoryBudget:
    """Admits work in order of arrival, up to a number of bytes. Larger work runs alone."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._used = 0
        self._turn = threading.Lock()
        self._freed = threading.Condition()

    @contextmanager
    def hold(self, amount: int) -> Iterator[None]:
        with self._turn, self._freed:
            self._freed.wait_for(lambda: not self._used or self._used + amount <= self._limit)
            self._used += amount
        try:
            yield
        finally:
            with self._freed:
                self._used -= amount
                self._freed.notify()


class DownloadPause:
    """Downloads that `wait` on this stand still while anybody holds it."""

    def __init__(self) -> None:
        self._holders = 0
        self._released = threading.Condition()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._released:
            self._holders += 1
        try:
            yield
        finally:
            with self._released:
                self._holders -= 1
                self._released.notify_all()

    def wait(self) -> None:
        with self._released:
            self._released.wait_for(lambda: not self._holders)
