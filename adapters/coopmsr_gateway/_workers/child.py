"""A worker, as the supervisor knows it: its process, and what it holds."""

import os
import signal
import socket
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from coopmsr_gateway._admission import Claim, Ledger
from coopmsr_gateway._monitoring import log
from coopmsr_gateway._workers.link import Link, Message, Say
from coopmsr_gateway._workers.worker import SupervisorLink
from coopmsr_s3 import StoreError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
SIGNALS = (*STOP_SIGNALS, signal.SIGHUP)
_EXIT_SECONDS = 1.0


class Child:
    def __init__(self, place: int, ledger: Ledger, work: Callable[[Link], None]) -> None:
        """Forks. The new process does the `work`, and ends."""
        self.place = place
        self.started = time.monotonic()
        self.is_ready = False
        self.failure: Exception | None = None
        self.served = self.refused = 0
        self._ledger = ledger
        self._held: Counter[int] = Counter()
        """How many of its calls hold each amount."""
        self._claims: dict[int, Claim] = {}
        ours, theirs = socket.socketpair()
        _flush_streams()
        # A signal must not reach the new process while it has the supervisor's handlers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            self.pid = os.fork()
            if not self.pid:
                ours.close()
                _become_a_worker(partial(work, Link(theirs)))
        except OSError:
            ours.close()
            raise
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        ours.setblocking(False)
        self.link = Link(ours)

    @property
    def has_ended(self) -> bool:
        """Its link stays open for as long as a disk that hangs holds any of its threads."""
        return self._state() == "Z"

    @property
    def is_running(self) -> bool:
        return self._state() not in ("T", "Z")

    def give(self, client: socket.socket, *, is_served: bool) -> None:
        self._count_client(is_served, 1)
        self.link.send(Say.CLIENT, is_served, client=client)

    def hear(self, message: Message) -> None:
        match message:
            case (Say.READY | Say.LEAVING as news,):
                self.is_ready = news is Say.READY
            case Say.FAILED, failure:
                self.failure = failure
            case Say.CLIENT_GONE, is_served:
                self._count_client(is_served, -1)
            case Say.TAKE, number, amount:
                self._claims[number] = Claim(amount, partial(self._admit, number))
                self._ledger.enqueue(self._claims[number])
            case Say.WITHDRAW, number if number in self._claims:
                self._ledger.withdraw([self._claims.pop(number)])
                self.link.send(Say.ANSWER, number, False)
            case Say.GROW, number, held, amount:
                self.link.send(Say.ANSWER, number, self._try_change(held, amount))
            case Say.SHRINK, held, amount:
                self._try_change(held, amount)

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)

    def bury(self) -> str:
        """Frees what it held, and says how it ended."""
        self._ledger.withdraw(list(self._claims.values()))
        for amount in list(self._held.elements()):
            self._try_change(amount, 0)
        self.link.close()
        deadline = time.monotonic() + _EXIT_SECONDS
        while not (fate := self.reap()) and time.monotonic() < deadline:
            time.sleep(0.005)
        if self.failure:
            return f"could not start: {self.failure}"
        return fate or "has ended, but for a thread that is stuck, perhaps on a disk"

    def reap(self) -> str | None:
        """How it ended, once all its threads have."""
        try:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
        except ChildProcessError:  # It was reaped before, or SIGCHLD is ignored.
            return "ended"
        if not pid:
            return None
        code = os.waitstatus_to_exitcode(status)
        return f"was ended by signal {-code}" if code < 0 else f"ended with status {code}"

    def _state(self) -> str:
        try:
            return (
                Path(f"/proc/{self.pid}/stat").read_bytes().rpartition(b")")[2].split()[0].decode()
            )
        except (OSError, IndexError):
            return ""

    def _count_client(self, is_served: bool, change: int) -> None:
        if is_served:
            self.served += change
        else:
            self.refused += change

    def _admit(self, number: int) -> None:
        self._held[self._claims.pop(number).amount] += 1
        self.link.send(Say.ANSWER, number, True)

    def _try_change(self, held: int, amount: int) -> bool:
        if is_granted := self._ledger.try_change(held, amount):
            self._held += Counter([amount] if amount else [])
            self._held -= Counter([held])
        return is_granted


def work_for(link: Link, work: Callable[[SupervisorLink], None]) -> None:
    supervisor = SupervisorLink(link)
    try:
        work(supervisor)
    except (StoreError, OSError) as failure:
        supervisor.send(Say.FAILED, failure)


def _become_a_worker(work: Callable[[], None]) -> NoReturn:
    status = 1
    try:
        signal.set_wakeup_fd(-1)
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        work()
        status = 0
    except Exception:
        log.exception("A fault in the gateway")
    finally:
        try:
            _flush_streams()
        finally:
            os._exit(status)  # The callers' clean-up is the supervisor's.


def _flush_streams() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError, ValueError):
            stream.flush()
