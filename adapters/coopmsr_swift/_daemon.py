"""Swift's reconstructor, fetching planned ranges wherever that moves fewer bytes."""

from collections import deque
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from typing import Any
from urllib.parse import quote

import swift
from pyeclib.ec_iface import ECDriverError
from swift.obj.reconstructor import ObjectReconstructor as StockReconstructor
from swift.obj.reconstructor import RebuildingECDiskFileStream

from coopmsr.driver import CoopMSRDriver
from coopmsr_swift._rebuild import Rebuild
from coopmsr_swift._schedule import Layout, Schedule
from coopmsr_swift._seam import TESTED_VERSIONS
from coopmsr_swift._servers import ETAG, Helper, Node, Servers
from coopmsr_swift._survey import Surveyor

Job = Mapping[str, Any]


class _UseStockPath(Exception):
    """Carries the reason."""


# Swift derives the config section from the name of the class.
class ObjectReconstructor(StockReconstructor):  # type: ignore[misc]
    def __init__(self, conf: Mapping[str, Any], logger: Any = None) -> None:
        super().__init__(conf, logger)
        self._surveyor = Surveyor(grace=self.conn_timeout)
        # Failing in mid-stream ends the sync of a whole partition, so these go the stock way next
        # time. That reads from offset 0, and so makes servers quarantine what is corrupt.
        self._failed: deque[str] = deque(maxlen=1000)
        if swift.__version__ not in TESTED_VERSIONS:
            self.logger.warning(
                "coopmsr was tested with Swift %s, and this is %s",
                ", ".join(TESTED_VERSIONS),
                swift.__version__,
            )

    def reconstruct_fa(self, job: Job, node: Node, df: Any) -> Any:
        if not _is_ours(job) or not df.validate_metadata():
            return super().reconstruct_fa(job, node, df)

        metadata, index = df.get_datafile_metadata(), node["backend_index"]
        name = f"{quote(metadata['name'])} policy#{int(job['policy'])} frag#{index}"
        servers = Servers(self, job, metadata)
        try:
            fragments = self._plan(job, node, metadata, servers, name).fragments()
            # Until ssync has sent something, the stock path is still open.
            fragments = self._ranged(next(fragments), fragments, job, servers, name)
        except (_UseStockPath, ECDriverError) as reason:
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

    def _plan(
        self, job: Job, target: Node, metadata: Mapping[str, Any], servers: Servers, name: str
    ) -> Rebuild:
        if name in self._failed:
            self._failed.remove(name)
            raise _UseStockPath("the last attempt from ranges failed")
        policy, index = job["policy"], target["backend_index"]
        layout = _layout(policy, metadata)
        nodes = _other_primaries(job, target)

        # Both paths start with one request to each node. The stock path gets its archives by them.
        overhead = servers.overhead()
        stock_traffic = policy.ec_ndata * layout.archive_size
        if Schedule(layout, index).traffic(overhead) >= stock_traffic:
            raise _UseStockPath("ranges would cost more")

        def report(helper: Helper, problem: str) -> None:
            self.logger.warning("Rebuilding %s without %s: %s", name, helper, problem)
            self.logger.increment("coopmsr.helpers.dropped")

        helpers = self._surveyor.find_helpers(servers, nodes, policy.ec_ndata)
        rebuild = Rebuild(layout, index, policy.ec_n_unique_fragments, servers, helpers, report)
        if rebuild.schedule().traffic(overhead) >= stock_traffic:
            raise _UseStockPath(f"ranges from {len(helpers)} helpers would cost more")
        return rebuild

    def _ranged(
        self,
        first: bytes,
        rest: Generator[bytes, None, None],
        job: Job,
        servers: Servers,
        name: str,
    ) -> Generator[bytes, None, None]:
        rebuilt, k = len(first), job["policy"].ec_ndata
        try:
            with closing(rest):
                yield first
                for fragment in rest:
                    rebuilt += len(fragment)
                    yield fragment
        except ECDriverError as error:
            # As in the stock path, ssync sees a short archive and makes the receiver discard it.
            self._failed.append(name)
            self.logger.error("Unable to rebuild %s past offset %d: %s", name, rebuilt, error)
            self.logger.increment("coopmsr.archives.failed")
        else:
            self.logger.info(
                "Rebuilt %s from ranges: fetched %d bytes, stock path %d",
                name,
                servers.bytes_fetched,
                k * rebuilt,
            )
            self.logger.increment("coopmsr.archives.ranged")
        finally:
            self._count(servers.bytes_fetched, k * rebuilt)

    def _stock(self, fragments: Iterator[bytes], job: Job) -> Generator[bytes, None, None]:
        """Count these too, so that the ratio of the two counters is the policy's real saving."""
        fetched = 0
        try:
            for fragment in fragments:
                fetched += job["policy"].ec_ndata * len(fragment)
                yield fragment
        finally:
            self.logger.increment("coopmsr.archives.stock")
            self._count(fetched, fetched)

    def _count(self, fetched: int, stock: int) -> None:
        self.logger.update_stats("coopmsr.bytes.fetched", fetched)
        self.logger.update_stats("coopmsr.bytes.stock", stock)


def _is_ours(job: Job) -> bool:
    return isinstance(job["policy"].pyeclib_driver.ec_lib_reference, CoopMSRDriver)


def _layout(policy: Any, metadata: Mapping[str, Any]) -> Layout:
    size = str(metadata.get("X-Object-Sysmeta-Ec-Content-Length"))
    if size.isdecimal() and ETAG in metadata:
        layout = Layout(policy.pyeclib_driver.ec_lib_reference, int(size), policy.ec_segment_size)
        if layout.archive_size == int(metadata["Content-Length"]):
            return layout
    raise _UseStockPath("the local archive's metadata does not fit the policy")


def _other_primaries(job: Job, target: Node) -> list[Node]:
    """Those of our own region come first, to be chosen among duplicates."""
    primaries = job["policy"].object_ring.get_part_nodes(job["partition"])
    others = [node for node in primaries if node["id"] != target["id"]]
    return sorted(others, key=lambda node: node.get("region") != job["local_dev"].get("region"))
