"""How long to wait for a node that we could do without, remembered from one object to the next.

Swift goes ahead at the first k answers, so a sick disk costs it nothing. We gain by the others, and
so wait for them, for as long again as the object's work has taken. Beyond that a node is *late*.

Each node may be late by `grace` seconds in all, and earns that back at a tenth of the clock's rate.
One that overdraws, or fails, is *avoided* for ten times as long as it took. So whether a disk hangs
or is merely slow, it holds up about a tenth of the time at most, and a hiccup is soon forgiven.
"""

import time
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from eventlet import spawn_n
from eventlet.queue import Empty, LightQueue

from coopmsr_swift._requests.errors import ArchiveGoneError, LateError, ServerError
from coopmsr_swift._requests.servers import Node, address

_SHARE = 0.1
_LONGEST_AVOIDED = 120  # seconds

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")


class Patience:
    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._repaid_at: dict[str, float] = {}
        self._avoided_until: dict[str, float] = {}
        self._abandoned: Counter[str] = Counter()  # requests that are still under way

    def avoids(self, node: Node) -> bool:
        until = self._avoided_until.get(address(node), 0)
        return self._abandoned[address(node)] > 0 or time.monotonic() < until

    def allowance(self, node: Node) -> float:
        """The seconds by which the node may still be late."""
        owed = max(self._repaid_at.get(address(node), 0) - time.monotonic(), 0) * _SHARE
        return 0 if self.avoids(node) else max(self._grace - owed, 0)

    def note_lateness(self, node: Node, seconds: float) -> None:
        if seconds > 0:
            since = max(self._repaid_at.get(address(node), 0), time.monotonic())
            self._repaid_at[address(node)] = since + seconds / _SHARE

    def note_failure(self, node: Node, error: ServerError, seconds: float) -> None:
        if not isinstance(error, ArchiveGoneError):
            self._avoid(node, max(seconds, self._grace))

    def gather(
        self,
        nodes: Mapping[Key, Node],
        ask: Callable[[Key], Result],
        enough: Callable[[Mapping[Key, Result | ServerError]], bool],
        work_began: float,
        release: Callable[[Key], None] = lambda key: None,
        spawn: Callable[..., Any] = spawn_n,
    ) -> dict[Key, Result | ServerError]:
        """Ask all at once. Once the outcomes so far are `enough`, wait only as patience allows.

        A request that we leave behind has a `LateError` for its outcome. It runs to its end, which
        tells us how late it was, and then `release` is called for it.
        """
        outcomes: dict[Key, Result | ServerError] = {}
        arrivals = LightQueue()
        abandoned: set[Key] = set()
        began = time.monotonic()
        due = float("inf")

        def run(key: Key) -> None:
            outcome: Result | Exception
            try:
                outcome = ask(key)
            except Exception as error:
                outcome = error
            if isinstance(outcome, ServerError):
                self.note_failure(nodes[key], outcome, time.monotonic() - began)
            if key in abandoned:
                self._abandoned[address(nodes[key])] -= 1
                self._avoid(nodes[key], time.monotonic() - due)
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
                now, timeout = time.monotonic(), None
                if deadlines is None and enough(outcomes):
                    due = now + (now - work_began)
                    deadlines = {key: self._deadline(nodes[key], due) for key in nodes}
                if deadlines is not None:
                    timeout = max(max((deadlines[key] for key in running), default=0) - now, 0)
                try:
                    key, outcome = arrivals.get(timeout=timeout)
                except Empty:
                    if arrivals.empty():  # one may have come in the same turn as the timeout
                        break
                    continue
                if isinstance(outcome, Exception) and not isinstance(outcome, ServerError):
                    raise outcome
                outcomes[key] = outcome
                self.note_lateness(nodes[key], time.monotonic() - due)
        finally:
            abandoned.update(running)
            for key in abandoned:
                if not self.avoids(nodes[key]):
                    self._avoid(nodes[key], self._grace)
                self._abandoned[address(nodes[key])] += 1
        waited = time.monotonic() - began
        return outcomes | {key: LateError(f"no answer in {waited:.2f} s") for key in abandoned}

    def _deadline(self, node: Node, due: float) -> float:
        return 0 if self.avoids(node) else due + self.allowance(node)

    def _avoid(self, node: Node, seconds_late: float) -> None:
        until = time.monotonic() + min(seconds_late / _SHARE, _LONGEST_AVOIDED)
        self._avoided_until[address(node)] = max(self._avoided_until.get(address(node), 0), until)
