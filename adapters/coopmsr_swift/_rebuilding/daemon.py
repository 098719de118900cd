"""Swift's reconstructor, fetching planned ranges wherever that moves fewer bytes."""

from collections.abc import Generator, Iterator, Mapping
from typing import Any

import swift
from pyeclib.ec_iface import ECDriverError
from swift.obj.reconstructor import ObjectReconstructor as StockReconstructor
from swift.obj.reconstructor import RebuildingECDiskFileStream

from coopmsr.driver import CoopMSRDriver
from coopmsr_swift._rebuilding.schedule import Layout, Schedule
from coopmsr_swift._rebuilding.servers import ETAG, Node, Servers
from coopmsr_swift._rebuilding.survey import Job, Surveyor
from coopmsr_swift._rebuilding.transfer import Transfer, UseStockPath, archive_name
from coopmsr_swift._seam import TESTED_VERSIONS


# Swift derives the config section from the name of the class.
class ObjectReconstructor(StockReconstructor):  # type: ignore[misc]
    def __init__(self, conf: Mapping[str, Any], logger: Any = None) -> None:
        super().__init__(conf, logger)
        self._surveyor = Surveyor(self.conn_timeout, self._iter_nodes_for_frag)
        if swift.__version__ not in TESTED_VERSIONS:
            self.logger.warning(
                "coopmsr was tested with Swift %s, and this is %s",
                ", ".join(TESTED_VERSIONS),
                swift.__version__,
            )

    def reconstruct_fa(self, job: Job, node: Node, df: Any) -> Any:
        """Return what ssync is to send: a `Transfer`, for our `Sender`, or Swift's own stream."""
        metadata, index = df.get_datafile_metadata(), node["backend_index"]
        if not _is_ours(job) or "Content-Length" not in metadata:
            return super().reconstruct_fa(job, node, df)

        servers = Servers(self, job, metadata)
        try:
            layout = _layout(job["policy"], metadata)
            if _least_traffic(layout, servers, index) >= layout.stock_traffic:
                raise UseStockPath("ranges would cost more")
            return Transfer(self, layout, servers, self._surveyor.survey(servers, job, node), node)
        except (UseStockPath, ECDriverError) as reason:
            name = archive_name(servers, index)
            self.logger.debug("Rebuilding %s from whole archives: %s", name, reason)
            self.logger.update_stats("coopmsr.bytes.fetched", servers.bytes_fetched)
        fragments = self._stock(super().reconstruct_fa(job, node, df).reader(), job)
        return RebuildingECDiskFileStream(metadata, index, fragments)

    def _make_fragment_requests(
        self, job: Job, node: Node, df: Any, buckets: Any, error_responses: Any
    ) -> Any:
        # Swift accepts k archives of any version, and stores the result under the local archive's
        # timestamp. Each fragment would verify, yet the archive would be wrong.
        bucket = super()._make_fragment_requests(job, node, df, buckets, error_responses)
        if bucket and _is_ours(job) and bucket.etag != df.get_datafile_metadata().get(ETAG):
            return None
        return bucket

    def _stock(self, fragments: Iterator[bytes], job: Job) -> Generator[bytes, None, None]:
        """Count these too, so that the ratio of the two counters is the policy's real saving."""
        fetched = 0
        try:
            for fragment in fragments:
                fetched += job["policy"].ec_ndata * len(fragment)
                yield fragment
        finally:
            self.logger.increment("coopmsr.archives.stock")
            self.logger.update_stats("coopmsr.bytes.fetched", fetched)
            self.logger.update_stats("coopmsr.bytes.stock", fetched)


def _is_ours(job: Job) -> bool:
    return isinstance(job["policy"].pyeclib_driver.ec_lib_reference, CoopMSRDriver)


def _layout(policy: Any, metadata: Mapping[str, Any]) -> Layout:
    size = str(metadata.get("X-Object-Sysmeta-Ec-Content-Length"))
    if size.isdecimal() and ETAG in metadata:
        layout = Layout(policy.pyeclib_driver.ec_lib_reference, int(size), policy.ec_segment_size)
        if layout.archive_size == int(metadata["Content-Length"]):
            return layout
    raise UseStockPath("the local archive's metadata does not fit the policy")


def _least_traffic(layout: Layout, servers: Servers, index: int) -> int:
    """With every helper present and filtered. The survey, like the stock path, asks each once."""
    twins = servers.policy.ec_duplication_factor > 1
    held = [i for i in range(servers.policy.ec_n_unique_fragments) if twins or i != index]
    return Schedule(layout, [index], held).traffic(servers.overhead(), filtered=held)
