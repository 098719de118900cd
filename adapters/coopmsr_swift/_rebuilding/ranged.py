"""A repair from ranges: read one plan for all the lost archives, and log and count the result."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

from pyeclib.ec_iface import ECDriverError
from swift.common.exceptions import DiskFileError
from swift.common.swob import MAX_RANGES

from coopmsr_swift._rebuilding.rebuild import Fragments, Rebuild
from coopmsr_swift._rebuilding.schedule import Layout, Overhead, Schedule
from coopmsr_swift._rebuilding.survey import Survey
from coopmsr_swift._rebuilding.transfer import Transfer, UseStockPath
from coopmsr_swift._requests.delivery import Delivery
from coopmsr_swift._requests.servers import Helper, Node, Servers


def could_save(layout: Layout, servers: Servers, index: int) -> bool:
    """With every helper present and filtered. The survey, like the stock path, asks each once."""
    twins = servers.policy.ec_duplication_factor > 1
    held = [i for i in range(servers.policy.ec_n_unique_fragments) if twins or i != index]
    traffic = Schedule(layout, [index], held).traffic(_overhead(servers), filtered=held)
    return traffic < layout.stock_traffic


class RangedTransfer(Transfer):
    """Rebuilds the archive of `target`, and with it any others that the survey found lost."""

    def __init__(
        self,
        daemon: Any,
        layout: Layout,
        servers: Servers,
        survey: Survey,
        target: Node,
        at_any_cost: bool,
    ) -> None:
        """Goes as far as the first segment, until when the stock path is still open.

        Raises `UseStockPath`, `ECDriverError` if there are too few helpers, or `DiskFileError`.
        """
        super().__init__(daemon, servers, target, survey.also_lost)
        self._layout = layout
        self._survey = survey
        self._at_any_cost = at_any_cost or survey.beyond_stock
        self._segments: Iterator[Fragments] = iter(())
        if not layout.segment_count:
            raise UseStockPath("it is empty")
        self._rebuild = self._plan()
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def run(self) -> None:
        self._deliver(self._segments)
        self.close()
        self._logger.update_stats("coopmsr.bytes.fetched", self._servers.bytes_fetched)
        if self._deliveries:
            self._count_success()
            self._quarantine()

    def _plan(self) -> Rebuild:
        wanted = [delivery.index for delivery in self._deliveries]
        patience = self._daemon.patience_with_reads
        helpers = self._survey.helpers
        rebuild = Rebuild(self._layout, wanted, self._servers, helpers, patience, self._drop)
        traffic = rebuild.traffic(_overhead(self._servers))
        if self._at_any_cost:
            return rebuild
        if traffic >= len(wanted) * self._layout.stock_traffic:
            raise UseStockPath(f"ranges from {len(helpers)} helpers would cost more")
        if rebuild.spare_helpers() < (1 if self._survey.unheard else 0):
            # We would have to sit out any stall, where Swift takes the first k of them all.
            raise UseStockPath("too few helpers are prompt")
        return rebuild

    def _start(self) -> None:
        planned = len(self._deliveries)
        self._open()
        if not self._deliveries:
            return
        if len(self._deliveries) < planned:
            self._rebuild = self._plan()

        segments = self._resources.enter_context(closing(self._rebuild.segments()))
        try:
            self._segments = chain([next(segments)], segments)
        except ECDriverError as error:
            if not self._rebuild.has_k_reachable():
                raise UseStockPath(str(error)) from None
            # It is the data that is at fault, so the stock path would fail too.
            self._give_up(error)
            self._logger.update_stats("coopmsr.bytes.fetched", self._servers.bytes_fetched)
            raise DiskFileError("Unable to reconstruct EC archive") from None

    def _report_failure(self, delivery: Delivery, error: Exception) -> None:
        super()._report_failure(delivery, error)
        self._logger.update_stats("coopmsr.bytes.stock", self._layout.driver.k * self._rebuilt)

    def _drop(self, helper: Helper, problem: str) -> None:
        name = self._servers.archive_name(self.first.index)
        self._logger.warning("Rebuilding %s without %s: %s", name, helper, problem)
        self._logger.increment("coopmsr.helpers.dropped")

    def _count_success(self) -> None:
        first, *others = self._deliveries
        stock = len(self._deliveries) * self._layout.stock_traffic
        self._logger.info(
            "Rebuilt %s from ranges: fetched %d bytes, stock path %d%s",
            self._servers.archive_name(first.index),
            self._servers.bytes_fetched,
            stock,
            "".join(f", with frag#{other.index}" for other in others),
        )
        self._logger.update_stats("coopmsr.archives.ranged", len(self._deliveries))
        self._logger.update_stats("coopmsr.bytes.stock", stock)

    def _quarantine(self) -> None:
        for helper in self._rebuild.corrupt:
            if self._rebuild.has_k_sound():
                self._daemon.quarantine.request(self._servers, helper)
            else:
                self._logger.warning(
                    "Leaving %s in place: its other fragments may be needed to read %s",
                    helper,
                    self._servers.name,
                )


def _overhead(servers: Servers) -> Overhead:
    return Overhead.of(servers.metadata, MAX_RANGES)
