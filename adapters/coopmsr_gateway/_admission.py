"""Bounds the memory that calls hold."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._shared import SharedNumber

MOST_WAIT = 45.0  # Seconds. Clients give up after 60.
_THREADS = 128
_FEWEST_THREADS = 8
_UNCOUNTED = 2 << 20  # The number of threads bounds what is this small.
_MODEST = 64 << 20  # Any download can do with this.


def threads_of_each(workers: int) -> int:
    return max(_THREADS // workers, _FEWEST_THREADS)


def slow_down() -> S3Error:
    return S3Error("SlowDown", "The gateway is busy. Try again.", {"Retry-After": "1"})


@dataclass(eq=False)
class Claim:
    amount: int
    on_admitted: Callable[[], None]


class Ledger:
    """Admits claims in order of arrival. One that needs more than the limit runs alone.

    A modest amount may pass a large claim, while all modest ones together leave room for that. So
    the large one is not starved, and nobody waits with it for a slow client's end.

    It never waits, and is for one thread at a time. Forked processes can read what is `used`.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._used = SharedNumber()
        self._used_modestly = 0
        self._waiting: list[Claim] = []

    @property
    def used(self) -> int:
        return self._used.value

    def enqueue(self, claim: Claim) -> None:
        self._waiting.append(claim)
        self._admit()

    def withdraw(self, claims: list[Claim]) -> None:
        for claim in claims:
            self._waiting.remove(claim)
        self._admit()

    def try_change(self, held: int, amount: int) -> bool:
        if amount > held and not self._may_grow(held, amount, self._waiting):
            return False
        self._change(held, amount)
        self._admit()
        return True

    def _admit(self) -> None:
        earlier: list[Claim] = []
        for claim in list(self._waiting):
            if self._may_grow(0, claim.amount, earlier):
                self._waiting.remove(claim)
                self._change(0, claim.amount)
                claim.on_admitted()
            else:
                earlier.append(claim)

    def _may_grow(self, held: int, amount: int, earlier: list[Claim]) -> bool:
        if self.used != held and self.used - held + amount > self._limit:
            return False
        room = self._limit - (self._used_modestly - held + amount)
        return all(amount <= _MODEST < claim.amount <= room for claim in earlier)

    def _change(self, held: int, amount: int) -> None:
        self._used.value += amount - held
        self._used_modestly += amount * (amount <= _MODEST) - held * (held <= _MODEST)


class Lender(Protocol):
    """The way from any thread to the ledger, which may be in another process."""

    def take(self, amount: int, patience: float) -> bool: ...

    def try_change(self, held: int, amount: int) -> bool: ...


class LocalLender:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lock = threading.Lock()

    def take(self, amount: int, patience: float) -> bool:
        admitted = threading.Event()
        claim = Claim(amount, admitted.set)
        with self._lock:
            self._ledger.enqueue(claim)
        admitted.wait(patience)
        with self._lock:
            if not admitted.is_set():
                self._ledger.withdraw([claim])
            return admitted.is_set()

    def try_change(self, held: int, amount: int) -> bool:
        with self._lock:
            return self._ledger.try_change(held, amount)


class MemoryQueue:
    """Lets only some of a process's threads wait. The others stay free for small calls."""

    def __init__(self, lender: Lender, threads: int) -> None:
        self.try_change = lender.try_change
        self._lender = lender
        self._room_to_wait = threading.Semaphore(threads * 3 // 4)

    def take(self, amount: int) -> None:
        if not self._room_to_wait.acquire(blocking=False):
            raise slow_down()
        try:
            if not self._lender.take(amount, MOST_WAIT):
                raise slow_down()
        finally:
            self._room_to_wait.release()


class Reservation:
    """One call's share of the memory."""

    def __init__(self, queue: MemoryQueue) -> None:
        self._queue = queue
        self._held = 0
        self._is_open = True
        self._lock = threading.Lock()

    def wait_for(self, amount: int) -> None:
        """In place of any earlier amount, since calls that hold and wait can block each other."""
        if amount <= _UNCOUNTED:
            self.try_change(amount)
            return
        self.close()  # So that no other thread changes it meanwhile.
        self._queue.take(amount)
        with self._lock:
            self._held, self._is_open = amount, True

    def try_change(self, amount: int) -> bool:
        with self._lock:
            return self._is_open and self._change(amount if amount > _UNCOUNTED else 0)

    def close(self) -> None:
        with self._lock:
            self._is_open = False
            self._change(0)

    def _change(self, amount: int) -> bool:
        if amount != self._held and not self._queue.try_change(self._held, amount):
            return False
        self._held = amount
        return True
