"""Commits a folder's small writes on one thread, so that they need none of their own."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from coopmsr_s3._node.folder.index.access import MOST_CHANGES, Change
from coopmsr_s3._node.threads import Pool

Take = Callable[[], list[Change]]


class Committer:
    """No watchdog looks after it: whoever waits too long cancels, and writes in the usual way.

    `commit` takes its changes only once it has the index, so none that was cancelled lands late.
    """

    def __init__(self, commit: Callable[[Take], None]) -> None:
        self._commit = commit
        self._waiting: deque[tuple[Change, Future[bool]]] = deque()
        self._is_at_work = False
        self._lock = threading.Lock()
        self._thread = Pool(1)

    def submit(self, change: Change) -> Future[bool]:
        """The result says whether it is known to be on the disk."""
        future: Future[bool] = Future()
        with self._lock:
            self._waiting.append((change, future))
            was_at_work, self._is_at_work = self._is_at_work, True
        try:
            if not was_at_work:
                self._thread.submit(self._work)
        except BaseException:
            self._is_at_work = False
            future.cancel()
            raise
        return future

    def close(self) -> None:
        self._thread.close()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._is_at_work = False
                    return
            self._commit_some()

    def _commit_some(self) -> None:
        taken: dict[Future[bool], Change] = {}

        def take() -> list[Change]:
            while self._waiting and len(taken) < MOST_CHANGES:
                change, future = self._waiting.popleft()
                if future.set_running_or_notify_cancel():
                    taken[future] = change
            return list(taken.values())

        try:
            self._commit(take)
            is_committed = True
        except Exception:  # The usual way meets it again, and reports it.
            take()
            is_committed = False
        for future in taken:
            future.set_result(is_committed)
