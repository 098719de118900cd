"""One object's archives on their way beside an ssync session: to its node, and to any others.

Swift would have no dealings with the others, so they hold up the session only as patience allows.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from eventlet import spawn_n
from pyeclib.ec_iface import ECDriverError

from coopmsr_swift._rebuilding.rebuild import Fragments
from coopmsr_swift._requests.delivery import Delivery
from coopmsr_swift._requests.errors import LateError, ServerError
from coopmsr_swift._requests.patience import Patience
from coopmsr_swift._requests.servers import Node, Servers, address


class UseStockPath(Exception):
    """Carries the reason."""


class Transfer(ABC):
    """A subclass calls `_open` when it is made, and `_deliver` when it is run."""

    def __init__(
        self, daemon: Any, servers: Servers, target: Node, others: Mapping[int, Node]
    ) -> None:
        self._daemon = daemon
        self._logger = daemon.logger
        self._patience: Patience = daemon.patience_with_writes
        self._servers = servers
        self.first = Delivery(servers, target, target["backend_index"])
        self.failure: Exception | None = None  # why the first node is left without its archive
        self._deliveries = [self.first] + [
            Delivery(servers, node, index)
            for index, node in others.items()
            if not self._patience.avoids(node)
        ]
        self._rebuilt = 0  # bytes of each archive
        self._resources = ExitStack()

    @abstractmethod
    def run(self) -> None:
        """Deliver the archives. If the first is not, `failure` says why."""

    def close(self) -> None:
        self._resources.close()
        for delivery in self._deliveries:
            delivery.close()

    def _open(self) -> None:
        """Keep the deliveries that are wanted. Raises `UseStockPath` if the first is refused."""
        outcomes = self._together(Delivery.open)
        for delivery, outcome in outcomes.items():
            if outcome is not True:
                self._deliveries.remove(delivery)
                if not isinstance(outcome, LateError):
                    delivery.close()
        if isinstance(refusal := outcomes[self.first], ServerError):
            raise UseStockPath(f"{address(self.first.node)} {refusal}")
        if not outcomes[self.first]:
            self.close()
            self._deliveries.clear()
        for delivery, outcome in outcomes.items():
            if isinstance(outcome, ServerError):
                self._report_failure(delivery, outcome)

    def _deliver(self, segments: Iterable[Fragments]) -> None:
        """A delivery that fails is left to a later pass, and the others go on."""
        try:
            for fragments in segments:
                for delivery in list(self._deliveries):
                    self._send(delivery, fragments[delivery.index])
                if not self._deliveries:
                    return
                self._rebuilt += len(fragments[self.first.index])
        except ECDriverError as error:
            self._give_up(error)
        if self._deliveries:
            self._finish()

    def _give_up(self, error: ECDriverError) -> None:
        for delivery in list(self._deliveries):
            self._fail(delivery, error)

    def _send(self, delivery: Delivery, fragment: bytes) -> None:
        began, timeout = time.monotonic(), self._daemon.node_timeout
        is_extra = delivery is not self.first
        if is_extra:
            timeout = min(timeout, self._patience.time_for(delivery.node, self._servers.credit))
        try:
            delivery.send(fragment, timeout)
        except ServerError as error:
            self._patience.note_failure(delivery.node, error, time.monotonic() - began)
            self._fail(delivery, error)
        if is_extra:
            self._patience.note_wait(delivery.node, time.monotonic() - began, self._servers.credit)

    def _finish(self) -> None:
        # One that we stop waiting for goes on, and must not be cut off before its POST.
        spawn = self._daemon.awaited_at_exit.spawn_n if self._servers.posted_metadata else spawn_n
        outcomes = self._together(lambda each: each.finish(self._daemon.http_timeout), spawn)
        for delivery, error in outcomes.items():
            if isinstance(error, LateError):
                self._deliveries.remove(delivery)
                name = self._servers.archive_name(delivery.index)
                self._logger.warning("Not waiting for %s to store %s", address(delivery.node), name)
            # The session can still carry the POST to its own node.
            elif isinstance(error, ServerError) and not (
                delivery is self.first and delivery.stored
            ):
                self._deliveries.remove(delivery)
                self._report_failure(delivery, error)

    def _together(
        self, act: Callable[[Delivery], bool | None], spawn: Callable[..., Any] = spawn_n
    ) -> dict[Delivery, bool | ServerError | None]:
        nodes = {delivery: delivery.node for delivery in self._deliveries}

        def first_is_done(outcomes: Mapping[Delivery, object]) -> bool:
            return self.first in outcomes or self.first not in nodes

        credit = self._servers.credit
        return self._patience.gather(nodes, act, first_is_done, credit, Delivery.close, spawn)

    def _fail(self, delivery: Delivery, error: Exception) -> None:
        self._deliveries.remove(delivery)
        delivery.close()
        self._report_failure(delivery, error)

    def _report_failure(self, delivery: Delivery, error: Exception) -> None:
        if delivery is self.first:
            self.failure = error
        self._logger.error(
            "Unable to rebuild %s on %s past offset %d: %s",
            self._servers.archive_name(delivery.index),
            address(delivery.node),
            self._rebuilt,
            error,
        )
        self._logger.increment("coopmsr.archives.failed")
