"""How long to wait for a node that we could do without, remembered from one object to the next.

Swift goes ahead at the first k answers, so a sick disk costs it nothing. We gain by the others, and
so wait for them, as far as their `Credit` goes. Beyond that a node is *late*.

Each node may be late by `grace` seconds in all, and earns that back at a tenth of the clock's rate.
One that overdraws, or fails, is *avoided* for ten times as long as it took. So whether a disk hangs
or is merely slow, it holds up about a tenth of the time at most, and a hiccup is soon forgiven.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from eventlet import spawn_n
from eventlet.queue import Empty, LightQueue

from coopmsr_swift._requests.credit import Credit
from coopmsr_swift._requests.errors import ArchiveGoneError, LateError, ServerError
from coopmsr_swift._requests.servers import Node, address

_SHARE = 0.1
_AT_START = 0.1  # of the grace
_LONGEST_AVOIDED = 120  # seconds

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")


class Patience:
    def __init__(self, grace: float) -> None:
        self.grace = grace
        # A short run cannot spare the whole of it, so most must first be earned.
        all_earned_at = time.monotonic() + grace * (1 - _AT_START) / _SHARE
        self._repaid_at: dict[str, float] = defaultdict(lambda: all_earned_at)
        self._avoided_until: dict[str, float] = {}
        self._overdue: Counter[str] = Counter()  # requests that overdrew, and are still under way

    def avoids(self, node: Node) -> bool:
        until = self._avoided_until.get(address(node), 0)
        return self._overdue[address(node)] > 0 or time.monotonic() < until

    def time_for(self, node: Node, credit: Credit) -> float:
        """The seconds to wait for a node that we could do without."""
        if self.avoids(node):
            return 0
        owed = max(self._repaid_at[address(node)] - time.monotonic(), 0) * _SHARE
        return credit.of(node) + max(self.grace - owed, 0)

    def note_wait(self, node: Node, seconds: float, credit: Credit) -> None:
        if seconds and (late := credit.spend(node, seconds)):
            since = max(self._repaid_at[address(node)], time.monotonic())
            self._repaid_at[address(node)] = since + late / _SHARE

    def note_failure(self, node: Node, error: ServerError, seconds: float) -> None:
        if not isinstance(error, ArchiveGoneError):
            self._avoid(node, max(seconds, self.grace))

    def gather(
        self,
        nodes: Mapping[Key, Node],
        ask: Callable[[Key], Result],
        enough: Callable[[Mapping[Key, Result | ServerError]], bool],
        credit: Credit,
        release: Callable[[Key], None] = lambda key: None,
        spawn: Callable[..., Any] = spawn_n,
    ) -> dict[Key, Result | ServerError]:
        """Ask all at once. Once the outcomes so far are `enough`, wait only as patience allows.

        A request that we leave behind has a `LateError` for its outcome. It runs to its end, which
        tells us how late it was, and then `release` is called for it.
        """
        outcomes: dict[Key, Result | ServerError] = {}
        arrivals = LightQueue()
        abandoned: dict[Key, bool] = {}  # whether its node was waited for
        began = time.monotonic()
        waiting_since = float("inf")  # for nodes that we could do without

        def waited() -> float:
            return max(time.monotonic() - waiting_since, 0)

        def run(key: Key) -> None:
            outcome: Result | Exception
            try:
                outcome = ask(key)
            except Exception as error:
                outcome = error
            if isinstance(outcome, ServerError):
                self.note_failure(nodes[key], outcome, time.monotonic() - began)
            if key in abandoned:
                self._note_end(nodes[key], credit.spend(nodes[key], waited()), abandoned[key])
                release(key)
            else:
                running.remove(key)
                arrivals.put((key, outcome))

        running = set(nodes)
        for key in nodes:
            spawn(run, key)
        deadlines = None
        try:
            while len(outcomes) < len(nodes):
                now, timeout = time.monotonic(), self.grace  # time alone may make them `enough`
                if deadlines is None and enough(outcomes):
                    waiting_since = now
                    deadlines = {key: now + self.time_for(nodes[key], credit) for key in running}
                if deadlines is not None:
                    timeout = max(max((deadlines[key] for key in running), default=0) - now, 0)
                try:
                    key, outcome = arrivals.get(timeout=timeout)
                except Empty:
                    # One may have come in the same turn as the timeout.
                    if deadlines is not None and arrivals.empty():
                        break
                    continue
                if isinstance(outcome, Exception) and not isinstance(outcome, ServerError):
                    raise outcome
                outcomes[key] = outcome
                self.note_wait(nodes[key], waited(), credit)
        finally:
            abandoned.update({key: not self.avoids(nodes[key]) for key in running})
            self._overdue.update(address(nodes[key]) for key in running if abandoned[key])
        return outcomes | {key: LateError("it is too far behind the others") for key in abandoned}

    def _note_end(self, node: Node, seconds_late: float, was_waited_for: bool) -> None:
        """One that got no wait must be far behind, or merely being avoided would keep it so."""
        if was_waited_for:
            self._overdue[address(node)] -= 1
        if was_waited_for or seconds_late > self.grace:
            self._avoid(node, max(seconds_late, self.grace))

    def _avoid(self, node: Node, seconds_late: float) -> None:
        until = time.monotonic() + min(seconds_late / _SHARE, _LONGEST_AVOIDED)
        self._avoided_until[address(node)] = max(self._avoided_until.get(address(node), 0), until)
