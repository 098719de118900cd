"""Swift's reconstructor, fetching planned ranges wherever that moves fewer bytes."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import swift
from eventlet import GreenPool
from pyeclib.ec_iface import ECDriverError
from swift.common.exceptions import DiskFileError, DiskFileQuarantined
from swift.obj.reconstructor import ObjectReconstructor as StockReconstructor
from swift.obj.reconstructor import RebuildingECDiskFileStream

from coopmsr.driver import CoopMSRDriver
from coopmsr_swift._rebuilding import whole
from coopmsr_swift._rebuilding.ranged import RangedTransfer, could_save
from coopmsr_swift._rebuilding.schedule import Layout
from coopmsr_swift._rebuilding.survey import Job, Surveyor
from coopmsr_swift._rebuilding.transfer import Transfer, UseStockPath
from coopmsr_swift._requests.patience import Patience
from coopmsr_swift._requests.quarantine import Quarantine
from coopmsr_swift._requests.servers import ETAG, Node, Servers
from coopmsr_swift._seam import TESTED_VERSIONS


# Swift derives the config section from the name of the class.
class ObjectReconstructor(StockReconstructor):  # type: ignore[misc]
    def __init__(self, conf: Mapping[str, Any], logger: Any = None) -> None:
        super().__init__(conf, logger)
        # Swift 2.30 misses a Content-Length that follows a header whose name is not ASCII, and then
        # reads on until the server hangs up. No connection is used twice in any case.
        self.headers["Connection"] = "close"
        self.patience_with_reads = Patience(self.conn_timeout)
        self.patience_with_writes = Patience(self.conn_timeout)
        self.awaited_at_exit = GreenPool()
        self.quarantine = Quarantine(self)
        self._surveyor = Surveyor(self, self.patience_with_reads)
        if swift.__version__ not in TESTED_VERSIONS:
            self.logger.warning(
                "coopmsr was tested with Swift %s, and this is %s",
                ", ".join(TESTED_VERSIONS),
                swift.__version__,
            )

    def run_once(self, *arguments: Any, **options: Any) -> None:
        began = time.monotonic()
        super().run_once(*arguments, **options)
        self.awaited_at_exit.waitall()
        as_long_again = time.monotonic() - began + self.conn_timeout
        self.quarantine.wait(min(as_long_again, self.node_timeout))

    def reconstruct_fa(self, job: Job, node: Node, df: Any) -> Any:
        """Return what ssync is to send: a `Transfer`, for our `Sender`, or Swift's own stream."""
        if not _is_ours(job) or "Content-Length" not in df.get_datafile_metadata():
            return super().reconstruct_fa(job, node, df)

        servers = Servers(self, job, df)
        if transfer := self._from_ranges(job, node, servers, at_any_cost=False):
            return transfer
        try:
            return self._from_whole_archives(job, node, df, servers)
        except DiskFileQuarantined:
            raise
        except (ECDriverError, DiskFileError) as error:
            # Swift takes any k primaries. It has no way round a bad one, and asks no handoff.
            if (isinstance(error, ECDriverError) or not servers.surveyed) and (
                transfer := self._from_ranges(job, node, Servers(self, job, df), at_any_cost=True)
            ):
                return transfer
            name = servers.archive_name(node["backend_index"])
            self.logger.error("Unable to rebuild %s: %s", name, error)
            self.logger.increment("coopmsr.archives.failed")
            raise DiskFileError("Unable to reconstruct EC archive") from None

    def _from_ranges(
        self, job: Job, node: Node, servers: Servers, at_any_cost: bool
    ) -> Transfer | None:
        index = node["backend_index"]
        try:
            if reason := self._why_in_session(node, servers):
                raise UseStockPath(reason)
            layout = _layout(job["policy"], servers.metadata)
            if not (at_any_cost or could_save(layout, servers, index)):
                raise UseStockPath("ranges would cost more")
            survey = self._surveyor.survey(servers, job, node)
            return RangedTransfer(self, layout, servers, survey, node, at_any_cost)
        except (UseStockPath, ECDriverError) as reason:
            self.logger.debug("No ranges for %s: %s", servers.archive_name(index), reason)
            self.logger.update_stats("coopmsr.bytes.fetched", servers.bytes_fetched)
            return None

    def _from_whole_archives(self, job: Job, node: Node, df: Any, servers: Servers) -> Any:
        stream = super().reconstruct_fa(job, node, df)
        fragments, complete = whole.begin(stream.reader(), servers, self.logger)
        # The session is quicker if an archive can neither stop short nor be garbled by old Swifts.
        is_safe_in_session = complete and _has_ascii_metadata(servers)
        if not (is_safe_in_session or self._why_in_session(node, servers)):
            with suppress(UseStockPath):
                return whole.WholeTransfer(self, servers, node, fragments)
        metadata = stream.get_datafile_metadata()
        fragments = whole.for_session(fragments, self.logger)
        return RebuildingECDiskFileStream(metadata, node["backend_index"], fragments)

    def _why_in_session(self, node: Node, servers: Servers) -> str | None:
        """Why the archive cannot travel beside the session."""
        if self.patience_with_writes.avoids(node):
            return "its node has lately failed a PUT beside the session"
        expiry, posted = servers.metadata.get("X-Delete-At"), servers.posted_metadata
        if expiry and posted and posted.get("X-Delete-At") != expiry:
            # Between PUT and POST, the expirer can delete a live object. In the session the POST is
            # already on its way when the archive is stored, even if we die or the commit is slow.
            return "a POST has changed its expiry, and must follow the PUT without fail"
        return None

    def _make_fragment_requests(
        self, job: Job, node: Node, df: Any, buckets: Any, error_responses: Any
    ) -> Any:
        # Swift accepts k archives of any version, and stores the result under the local archive's
        # timestamp. Each fragment would verify, yet the archive would be wrong.
        bucket = super()._make_fragment_requests(job, node, df, buckets, error_responses)
        if bucket and _is_ours(job) and bucket.etag != df.get_datafile_metadata().get(ETAG):
            return None
        return bucket


def _is_ours(job: Job) -> bool:
    return isinstance(job["policy"].pyeclib_driver.ec_lib_reference, CoopMSRDriver)


def _has_ascii_metadata(servers: Servers) -> bool:
    items = [*servers.metadata.items(), *servers.posted_metadata.items()]
    return all(f"{name}{value}".isascii() for name, value in items if name != "name")


def _layout(policy: Any, metadata: Mapping[str, Any]) -> Layout:
    size = str(metadata.get("X-Object-Sysmeta-Ec-Content-Length"))
    if size.isdecimal() and ETAG in metadata:
        layout = Layout(policy.pyeclib_driver.ec_lib_reference, int(size), policy.ec_segment_size)
        if layout.archive_size == int(metadata["Content-Length"]):
            return layout
    raise UseStockPath("the local archive's metadata does not fit the policy")
