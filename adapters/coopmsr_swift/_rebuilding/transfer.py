"""One object's repair: read the plan once, deliver every archive, and log and count the result."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import chain
from typing import Any
from urllib.parse import quote

from pyeclib.ec_iface import ECDriverError
from swift.common.exceptions import DiskFileError

from coopmsr_swift._rebuilding.delivery import Delivery
from coopmsr_swift._rebuilding.rebuild import Fragments, Rebuild
from coopmsr_swift._rebuilding.schedule import Layout
from coopmsr_swift._rebuilding.servers import Helper, Node, ServerError, Servers, address
from coopmsr_swift._rebuilding.survey import Survey


class UseStockPath(Exception):
    """Carries the reason."""


def archive_name(servers: Servers, index: int) -> str:
    return f"{quote(servers.metadata['name'])} policy#{int(servers.policy)} frag#{index}"


class Transfer:
    """Rebuilds the archive of `target`, and with it any others that the survey found lost."""

    def __init__(
        self, daemon: Any, layout: Layout, servers: Servers, survey: Survey, target: Node
    ) -> None:
        """Goes as far as the first segment, until when the stock path is still open.

        Raises `UseStockPath`, or `ECDriverError` if there are too few helpers.
        """
        self._logger = daemon.logger
        self._commit_timeout = daemon.http_timeout
        self._layout = layout
        self._servers = servers
        self._helpers = survey.helpers
        self._first = Delivery(servers, target, target["backend_index"])
        self._deliveries = [self._first]
        self._deliveries += [Delivery(servers, n, index) for index, n in survey.also_lost.items()]
        self._segments: Iterator[Fragments] = iter(())
        self._rebuilt = 0  # bytes of each archive
        self._rebuild = self._plan()
        with ExitStack() as stack:
            for delivery in self._deliveries:
                stack.callback(delivery.close)
            self._start(stack)
            self._resources = stack.pop_all()

    def steps(self) -> Generator[None, None, None]:
        """Do the rest, a little at a time. Raises `DiskFileError` if `target` is left without."""
        wanted = self._first in self._deliveries
        with self._resources:
            yield  # also if there is nothing to do, as for many objects in a row there may not be
            try:
                yield from self._deliver()
            except ECDriverError as error:
                self._give_up(error)
        if self._deliveries:
            self._count_success()
            yield from self._quarantine()
        self._logger.update_stats("coopmsr.bytes.fetched", self._servers.bytes_fetched)
        if wanted and self._first not in self._deliveries:
            raise DiskFileError("Unable to reconstruct EC archive")

    def _plan(self) -> Rebuild:
        wanted = [delivery.index for delivery in self._deliveries]
        rebuild = Rebuild(self._layout, wanted, self._servers, self._helpers, self._drop)
        if rebuild.traffic() >= len(wanted) * self._layout.stock_traffic:
            raise UseStockPath(f"ranges from {len(self._helpers)} helpers would cost more")
        return rebuild

    def _start(self, stack: ExitStack) -> None:
        try:
            if not self._first.open():
                self._deliveries.clear()
                return
        except ServerError as error:
            raise UseStockPath(f"{address(self._first.node)} {error}") from None
        if refused := [other for other in self._deliveries[1:] if not self._opens(other)]:
            self._deliveries = [each for each in self._deliveries if each not in refused]
            self._rebuild = self._plan()

        segments = stack.enter_context(closing(self._rebuild.segments()))
        try:
            self._segments = chain([next(segments)], segments)
        except ECDriverError as error:
            if not self._rebuild.has_k_reachable():
                raise UseStockPath(str(error)) from None
            # It is the data that is at fault. The stock path would fail too, and end the session.
            self._give_up(error)
            self._logger.update_stats("coopmsr.bytes.fetched", self._servers.bytes_fetched)
            raise DiskFileError("Unable to reconstruct EC archive") from None

    def _opens(self, delivery: Delivery) -> bool:
        try:
            return delivery.open()
        except ServerError as error:
            self._fail(delivery, error)
            return False

    def _deliver(self) -> Iterator[None]:
        for fragments in self._segments:
            self._each(lambda delivery: delivery.send(fragments[delivery.index]))  # noqa: B023
            if not self._deliveries:
                return
            self._rebuilt += len(fragments[self._first.index])
            yield
        self._each(lambda delivery: delivery.finish(self._commit_timeout))

    def _each(self, act: Callable[[Delivery], None]) -> None:
        """A delivery that fails is left to a later pass, and the others go on."""
        for delivery in list(self._deliveries):
            try:
                act(delivery)
            except ServerError as error:
                self._deliveries.remove(delivery)
                self._fail(delivery, error)

    def _give_up(self, error: ECDriverError) -> None:
        while self._deliveries:
            self._fail(self._deliveries.pop(), error)

    def _fail(self, delivery: Delivery, error: Exception) -> None:
        delivery.close()
        self._logger.error(
            "Unable to rebuild %s on %s past offset %d: %s",
            archive_name(self._servers, delivery.index),
            address(delivery.node),
            self._rebuilt,
            error,
        )
        self._logger.increment("coopmsr.archives.failed")
        self._logger.update_stats("coopmsr.bytes.stock", self._layout.driver.k * self._rebuilt)

    def _drop(self, helper: Helper, problem: str) -> None:
        name = archive_name(self._servers, self._first.index)
        self._logger.warning("Rebuilding %s without %s: %s", name, helper, problem)
        self._logger.increment("coopmsr.helpers.dropped")

    def _count_success(self) -> None:
        first, *others = self._deliveries
        stock = len(self._deliveries) * self._layout.stock_traffic
        self._logger.info(
            "Rebuilt %s from ranges: fetched %d bytes, stock path %d%s",
            archive_name(self._servers, first.index),
            self._servers.bytes_fetched,
            stock,
            "".join(f", with frag#{other.index}" for other in others),
        )
        self._logger.update_stats("coopmsr.archives.ranged", len(self._deliveries))
        self._logger.update_stats("coopmsr.bytes.stock", stock)

    def _quarantine(self) -> Iterator[None]:
        for helper in self._rebuild.corrupt:
            if self._rebuild.has_k_sound():
                with suppress(ServerError):  # a server hangs up at the fragment that it rejects
                    yield from self._servers.read_through(helper)
            else:
                self._logger.warning(
                    "Leaving %s in place: its other fragments may be needed to read %s",
                    helper,
                    quote(self._servers.metadata["name"]),
                )
