"""Keeps the workers running, and shares out the connections."""

import select
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from coopmsr_gateway._admission import Ledger
from coopmsr_gateway._listener import GRACE_SECONDS, Welcome, decide_welcome
from coopmsr_gateway._metrics import Metrics
from coopmsr_gateway._monitoring import log, one_line
from coopmsr_gateway._workers.child import SIGNALS, STOP_SIGNALS, Child, work_for
from coopmsr_gateway._workers.link import Link
from coopmsr_gateway._workers.worker import SupervisorLink

_SHORT_LIFE = 5.0  # Seconds. After one, the next start waits twice as long as the last.
_FIRST_DELAY = 0.1
_LONGEST_DELAY = 10.0
_CLOSING_SECONDS = 10.0  # After the grace. A worker that takes longer is killed.
_PAUSE_SECONDS = 0.1  # When the system is short of something.
_LOOK_SECONDS = 1.0  # Between looks for a worker whose end has not closed its link.

Work = Callable[[SupervisorLink, bool], None]
"""Serves until a signal. It is told whether it is the first, which tries the config for all."""


class Supervisor:
    def __init__(
        self, ports: list[socket.socket], workers: int, work: Work, ledger: Ledger, metrics: Metrics
    ) -> None:
        self._ports = ports
        self._places = range(1, workers + 1)
        self._work = work
        self._ledger = ledger
        self._metrics = metrics
        self._children: list[Child] = []
        """In the order in which they last got a client."""
        self._buried: list[Child] = []
        self._next_look = 0.0
        self._delays = dict.fromkeys(self._places, 0.0)
        self._starts_due: dict[int, float] = {}
        self._is_serving = self._is_stopping = False

    def run(self, on_ready: Callable[[], None]) -> None:
        """Until a signal. Raises what keeps a worker from starting before all are ready."""
        with _signals_as_bytes() as self._signals:
            try:
                self._start(self._places[0], is_first=True)
                self._wait_until_ready()
                for place in () if self._is_stopping else self._places[1:]:
                    self._start(place)
                self._wait_until_ready()
                if not self._is_stopping:
                    self._is_serving = True
                    on_ready()
                while not self._is_stopping:
                    self._attend(self._start_those_due())
                self._drain()
            finally:
                for child in self._children:
                    child.signal(signal.SIGKILL)
                    child.bury()

    def _wait_until_ready(self) -> None:
        while not (self._is_stopping or all(child.is_ready for child in self._children)):
            self._attend(None)

    def _drain(self) -> None:
        """Running requests may still ask for memory."""
        self._is_serving = False
        for port in self._ports:
            port.close()
        for child in self._children:
            child.signal(signal.SIGTERM)
        deadline = time.monotonic() + GRACE_SECONDS + _CLOSING_SECONDS
        while self._children and (left := deadline - time.monotonic()) > 0:
            self._attend(left)

    def _attend(self, timeout: float | None) -> None:
        """Waits for something to happen, and deals with it."""
        poll = select.poll()
        can_serve = self._is_serving and any(child.is_ready for child in self._children)
        ports = self._ports if can_serve else []  # Until then, clients wait in the backlog.
        for source in (self._signals[0], *ports, *(child.link.socket for child in self._children)):
            poll.register(source, select.POLLIN)
        if any(child.link.has_unsent for child in self._children):
            timeout = _PAUSE_SECONDS
        timeout = _LOOK_SECONDS if timeout is None else min(timeout, _LOOK_SECONDS)
        events = dict(poll.poll(timeout * 1000))
        if self._signals[0].fileno() in events:
            numbers = set(self._signals[0].recv(4096))
            self._is_stopping |= not numbers.isdisjoint(STOP_SIGNALS)
            for child in self._children if signal.SIGHUP in numbers else ():
                child.signal(signal.SIGHUP)
        for child in list(self._children):
            child.link.flush()
            if child.link.socket.fileno() in events:
                self._hear(child)
        if time.monotonic() >= self._next_look:
            self._look_for_the_dead()
        for port in ports:
            if port.fileno() in events:
                self._accept(port)
        self._metrics.count_cpu()

    def _look_for_the_dead(self) -> None:
        self._next_look = time.monotonic() + _LOOK_SECONDS
        self._buried = [child for child in self._buried if not child.reap()]
        for child in [child for child in self._children if child.has_ended]:
            if not child.link.has_unread:  # It may have said why.
                self._replace(child)

    def _hear(self, child: Child) -> None:
        try:
            messages = child.link.receive()
        except EOFError:
            return self._replace(child)
        for message in messages:
            child.hear(message)

    def _accept(self, port: socket.socket) -> None:
        if not (ready := [child for child in self._children if child.is_ready]):
            return
        try:
            client, _ = port.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError:
            return time.sleep(_PAUSE_SECONDS)
        served = sum(child.served for child in self._children)
        refused = sum(child.refused for child in self._children)
        if (welcome := decide_welcome(served, refused, self._metrics)) is Welcome.CLOSE:
            return client.close()
        ready.sort(key=lambda child: child.served + child.refused)
        child = next((child for child in ready if child.is_running), ready[0])
        child.give(client, is_served=welcome is Welcome.SERVE)
        self._children.remove(child)
        self._children.append(child)

    def _replace(self, child: Child) -> None:
        self._children.remove(child)
        fate = child.bury()
        if child.has_ended:  # Still, so it could not be reaped.
            self._buried.append(child)
        self._metrics.vacate(child.place)
        if self._is_stopping:
            return
        if not self._is_serving:
            raise child.failure or ChildProcessError(f"a worker {fate}")
        if not child.failure and time.monotonic() - child.started > _SHORT_LIFE:
            self._delays[child.place] = 0
        self._start_later(child.place, f"worker {child.pid} {fate}")

    def _start_later(self, place: int, cause: str) -> None:
        delay = self._delays[place]
        self._delays[place] = min(max(2 * delay, _FIRST_DELAY), _LONGEST_DELAY)
        self._starts_due[place] = time.monotonic() + delay
        log.warning("Warning: %s. Another starts in %.1f s", one_line(cause.rstrip(".")), delay)

    def _start_those_due(self) -> float | None:
        """Returns the seconds until the next is."""
        for place, due in list(self._starts_due.items()):
            if due <= time.monotonic():
                del self._starts_due[place]
                try:
                    self._start(place)
                except OSError as error:
                    self._start_later(place, f"a worker could not start: {error}")
        soonest = min(self._starts_due.values(), default=None)
        return None if soonest is None else max(0, soonest - time.monotonic())

    def _start(self, place: int, *, is_first: bool = False) -> None:
        self._children.append(Child(place, self._ledger, partial(self._work_in, place, is_first)))

    def _work_in(self, place: int, is_first: bool, link: Link) -> None:
        """In the new process, whose copies of sockets would keep them open."""
        for source in (*self._ports, *self._signals):
            source.close()
        for sibling in self._children:
            sibling.link.close()
        self._metrics.move_to(place)
        work_for(link, lambda supervisor: self._work(supervisor, is_first))


@contextmanager
def _signals_as_bytes() -> Iterator[tuple[socket.socket, socket.socket]]:
    """A pair of sockets. The number of each signal can be read from the first."""
    with ExitStack() as stack:
        reading, writing = map(stack.enter_context, socket.socketpair())
        writing.setblocking(False)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writing.fileno()))
        for number in SIGNALS:
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        yield reading, writing
