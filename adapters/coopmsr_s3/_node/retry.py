"""How often to try a request, how long to wait, and when to give a node a rest."""

import random
import threading
import time
from collections.abc import Callable, Hashable
from typing import TypeVar

from coopmsr_s3._errors import FullOnRetry, NodeFailure, NodeFull, NodeRefused, TooSlow
from coopmsr_s3._node.bucket import AttemptFailed, Trouble

R = TypeVar("R")

_FIRST_DELAY = 0.1
_LONGEST_DELAY = 10.0
_MOST_TIMEOUTS = 3
_BUSY_SECONDS_PER_ATTEMPT = 10
_FAILURES_BEFORE_REST = 3
FIRST_REST = 5.0
_LONGEST_REST = 120.0


class Retrier:
    """Runs one node's reads, or its writes. While the node keeps failing it rests: requests fail
    at once, for a time that doubles, and then it is tried again.
    """

    def __init__(self, attempts: int, closed: threading.Event, *, rests_on_refusal: bool) -> None:
        self._attempts = attempts
        self._closed = closed
        self._rests_on_refusal = rests_on_refusal
        self._failures: set[Hashable] = set()
        self._busy_until = 0.0
        self.reset()

    @property
    def resting(self) -> NodeFailure | None:
        """What went wrong, while no request is being sent."""
        until, kind, cause = self._rest
        return kind(cause) if time.monotonic() < until else None

    def reset(self) -> None:
        self._failures.clear()
        self._rest = (0.0, NodeFailure, "")
        self._next_rest = FIRST_REST

    def run(
        self,
        request: Callable[[], R],
        path: str,
        *,
        diagnose: Callable[[AttemptFailed], None] | None = None,
        may_rest: bool = True,
    ) -> R:
        """`diagnose` sees the last failure, and may raise something more exact."""
        started = time.monotonic()
        try:
            result = self._attempt(request, may_rest)
        except AttemptFailed as failure:
            if diagnose:
                diagnose(failure)
            kind = NodeRefused if failure.trouble.lasts else NodeFailure
            if self._rests_on_refusal or not failure.trouble.lasts:
                # One bad object counts once, however many of its ranges were asked for.
                self._failures.add(path if failure.trouble is Trouble.UNREADABLE else object())
                if len(self._failures) >= _FAILURES_BEFORE_REST:
                    self._start_rest(kind(failure), started)
            raise kind(str(failure)) from None
        except (NodeFull, TooSlow) as failure:
            self._start_rest(failure, started)
            raise
        self._failures.clear()
        self._next_rest = FIRST_REST
        return result

    def _attempt(self, request: Callable[[], R], may_rest: bool) -> R:
        failures = timeouts = 0
        patience = float(self._attempts * _BUSY_SECONDS_PER_ATTEMPT)
        backoff = _FIRST_DELAY
        is_a_retry = False
        while True:
            if (wait := self._busy_until - time.monotonic()) > 0:
                self._closed.wait(wait)
            try:
                if may_rest and (resting := self.resting):
                    raise resting
                return request()
            except NodeFull as failure:
                raise FullOnRetry(str(failure)) if is_a_retry else failure from None
            except AttemptFailed as failure:
                is_a_retry = True
                delay = backoff * random.uniform(0.5, 1)
                backoff = min(2 * backoff, _LONGEST_DELAY)
                if failure.trouble is Trouble.BUSY:  # This slows every request to the node.
                    delay += failure.retry_after
                    patience -= delay
                    if not (gives_up := patience < 0):
                        self._busy_until = max(self._busy_until, time.monotonic() + delay)
                else:
                    failures += 1
                    timeouts += failure.trouble is Trouble.SILENT
                    gives_up = failures == self._attempts or timeouts == _MOST_TIMEOUTS
                if gives_up or failure.trouble.lasts or self._closed.wait(delay):
                    raise

    def _start_rest(self, failure: NodeFailure, started: float) -> None:
        if not self.resting:
            # A node that is slow to fail must not take most of a job's time.
            now = time.monotonic()
            seconds = min(max(self._next_rest, 8 * (now - started)), 5 * _LONGEST_REST)
            self._rest = (now + seconds, type(failure), str(failure))
            self._next_rest = min(2 * self._next_rest, _LONGEST_REST)
