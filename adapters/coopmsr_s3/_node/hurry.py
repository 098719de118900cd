"""Short reads of this machine's disks, one after another on one thread.

From the page cache, such a read costs less than to wake a thread for it. A read in a hurry has one
attempt and no watchdog. So a node that does not answer at once is left to be asked in the usual
way, which also finds out what is wrong with it.
"""

import resource
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from coopmsr_s3._node.threads import start_thread

R = TypeVar("R")

_STALL_SECONDS = 0.2
_WORTH_A_THREAD = 0.001  # Seconds for which a node's reads wait for its device, on average.
_SAMPLES = 16
_BAN_SECONDS = 5.0


class _Mode(threading.local):
    is_hurried = False


mode = _Mode()


class Declined(Exception):
    """A bucket cannot answer in a hurry. It counts as no failure."""


class _Job(Generic[R]):
    def __init__(self, read: Callable[[int], R], nodes: list[int]) -> None:
        self.read, self.nodes = read, nodes
        self.answers: dict[int, R] = {}
        self.ended = threading.Lock()
        self.ended.acquire()


class _Runner:
    at_work: tuple[_Job[Any], int, float] | None = None
    """The job, the node, and since when."""


class Hurry:
    """All callers share one thread, which is left behind if a disk hangs."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job[Any] | None] = SimpleQueue()
        self._runner: _Runner | None = None
        self._lock = threading.Lock()
        self._is_closed = False
        self._usual_seconds = defaultdict[int, float](float)
        self._banned_until = defaultdict[int, float](float)

    def suits(self, node: int) -> bool:
        return time.monotonic() >= self._banned_until[node]

    def ask(self, read: Callable[[int], R], nodes: Iterable[int]) -> dict[int, R]:
        """Return the answers that came. A `read` may still be running afterwards."""
        job = _Job(read, list(nodes))
        with self._lock:
            if self._is_closed or not job.nodes:
                return {}
            self._runner = self._runner or self._start()
            self._jobs.put(job)
        while not job.ended.acquire(timeout=_STALL_SECONDS) and self._keep_going():
            pass
        return job.answers.copy()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._jobs.put(None)

    def _start(self) -> _Runner:
        runner = _Runner()
        start_thread(lambda: self._run(runner))
        return runner

    def _keep_going(self) -> bool:
        """Replace a thread that has stalled, and end its job. Return whether jobs are still run."""
        with self._lock:
            at_work = self._runner and self._runner.at_work
            if at_work and time.monotonic() - at_work[2] >= _STALL_SECONDS:
                self._ban(at_work[1])
                self._runner = None
                at_work[0].ended.release()
            if not (self._runner or self._is_closed):
                self._runner = self._start()
            return not self._is_closed

    def _run(self, runner: _Runner) -> None:
        mode.is_hurried = True
        while job := self._jobs.get():
            self._do(runner, job)
            with self._lock:
                if self._runner is not runner:
                    return
                runner.at_work = None
                job.ended.release()
            del job  # An idle thread must not keep shards in memory.

    def _do(self, runner: _Runner, job: _Job[Any]) -> None:
        """A disk that another process was using is often free by the end."""
        declined: list[int] = []
        for nodes in (job.nodes, declined):
            for node in list(nodes):
                if self._runner is not runner:
                    return
                runner.at_work = job, node, (started := time.monotonic())
                blocks = _blocks_read()
                try:
                    job.answers[node] = job.read(node)
                except Declined:
                    declined.append(node)
                except Exception:  # The usual way meets it again, and reports it.
                    continue
                else:
                    # Other waits are for a core, which more threads would not shorten.
                    self._note(node, time.monotonic() - started if _blocks_read() > blocks else 0)

    def _note(self, node: int, seconds: float) -> None:
        usual = self._usual_seconds
        usual[node] += (seconds - usual[node]) / _SAMPLES
        if usual[node] > _WORTH_A_THREAD:
            self._ban(node)

    def _ban(self, node: int) -> None:
        self._banned_until[node] = time.monotonic() + _BAN_SECONDS
        self._usual_seconds[node] = 0.0


def _blocks_read() -> int:
    return resource.getrusage(resource.RUSAGE_THREAD).ru_inblock
