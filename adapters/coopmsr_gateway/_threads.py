"""Runs calls on threads for the event loop, at a fraction of an executor's cost."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from coopmsr_gateway._admission import MOST_WAIT, slow_down
from coopmsr_gateway._api.call import Reply

_Outcome = Reply | BaseException
_Inbox = SimpleQueue[tuple[Callable[[], Reply], asyncio.Future[_Outcome]] | None]


class Threads:
    """The one that finished last gets the next call, since its memory is still in the cache."""

    def __init__(self, most: int) -> None:
        self._free = asyncio.Semaphore(most)
        self._all: list[_Inbox] = []
        self._idle: list[_Inbox] = []
        self._finished: deque[tuple[_Inbox, asyncio.Future[_Outcome], _Outcome]] = deque()
        self._is_loop_told = False

    async def run(self, work: Callable[[], Reply]) -> Reply:
        if not self._free.locked():
            await self._free.acquire()
        else:
            try:
                await asyncio.wait_for(self._free.acquire(), MOST_WAIT)
            except asyncio.TimeoutError:
                raise slow_down() from None
        try:
            outcome = await self._submit(work)
        finally:
            self._free.release()
        if isinstance(outcome, Reply):
            return outcome
        try:
            raise outcome
        finally:
            del outcome  # Or this frame and the traceback would keep each other, and any shards.

    def close(self) -> None:
        """Waits for none."""
        for inbox in self._all:
            inbox.put(None)

    def _submit(self, work: Callable[[], Reply]) -> asyncio.Future[_Outcome]:
        future = asyncio.get_running_loop().create_future()
        (self._idle.pop() if self._idle else self._start()).put((work, future))
        return future

    def _start(self) -> _Inbox:
        inbox: _Inbox = SimpleQueue()
        threading.Thread(target=self._serve, args=[inbox]).start()
        self._all.append(inbox)
        return inbox

    def _serve(self, inbox: _Inbox) -> None:
        while order := inbox.get():
            loop = order[1].get_loop()
            self._finished.append((inbox, order[1], _outcome_of(order[0])))
            del order  # An idle thread must not keep a body in memory.
            if not self._is_loop_told:
                self._is_loop_told = True
                with suppress(RuntimeError):  # The loop has ended.
                    loop.call_soon_threadsafe(self._collect)

    def _collect(self) -> None:
        self._is_loop_told = False  # First, so that what finishes from now on tells it again.
        while self._finished:
            inbox, future, outcome = self._finished.popleft()
            self._idle.append(inbox)
            if not future.cancelled():
                future.set_result(outcome)


def _outcome_of(work: Callable[[], Reply]) -> _Outcome:
    try:
        return work()
    except BaseException as failure:
        return failure
