"""The life of a request: its signature, its operation on a thread, and its answer."""

import asyncio
import time
import traceback
from contextlib import ExitStack, closing

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from coopmsr_gateway._admission import MemoryQueue, Reservation
from coopmsr_gateway._api import routes
from coopmsr_gateway._api.call import Call, Reply
from coopmsr_gateway._api.catalog import Catalog
from coopmsr_gateway._api.failures import error_reply, explain
from coopmsr_gateway._connection import Connection
from coopmsr_gateway._monitoring import Monitor, Record, log
from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._protocol.request import parse_request
from coopmsr_gateway._protocol.signature import Keys, authenticate
from coopmsr_gateway._threads import Threads
from coopmsr_gateway._wire import Exchange
from coopmsr_s3 import Store, StoreError

# No bucket's name has an underscore.
_HEALTH = "/_health"
_METRICS = "/_metrics"
_HEALTH_SECONDS = 1.0


class Service:
    def __init__(
        self,
        store: Store,
        catalog: Catalog,
        keys: Keys,
        memory_queue: MemoryQueue,
        monitor: Monitor,
        threads: int,
    ) -> None:
        self._store = store
        self._keys = keys
        self._memory_queue = memory_queue
        self._monitor = monitor
        self._catalog = catalog
        self._threads = Threads(threads)
        self._health: asyncio.Future[Reply] | None = None
        self._health_expires = 0.0

    def close(self) -> None:
        self._threads.close()

    async def handle(self, sent: web.BaseRequest, connection: Connection) -> web.StreamResponse:
        record = Record(sent.remote, sent.method, sent.raw_path)
        exchange = Exchange(sent, record.headers, lambda: connection.is_ending)
        self._monitor.metrics.count_active(1)
        try:
            try:
                reply = await self._answer(sent, exchange, record)
            except Exception as failure:
                error = _as_s3_error(failure)
                record.error = f"{error.code}: {error}"
                reply = error_reply(error, record.id, is_late=exchange.response is not None)
                record.is_broken = exchange.is_sending_object
            try:
                await exchange.finish(reply)
            except S3Error as error:
                record.error, record.is_broken = record.error or f"{error.code}: {error}", True
        finally:
            self._monitor.metrics.count_active(-1)
            exchange.close()
        if record.is_broken:
            connection.break_off()
        assert exchange.response is not None
        record.status = (exchange.response if exchange.is_sending_object else reply).status
        record.received, record.sent = exchange.received, exchange.sent
        self._monitor.note_request(record)
        return exchange.response

    async def _answer(self, sent: web.BaseRequest, exchange: Exchange, record: Record) -> Reply:
        request = parse_request(sent.method, sent.raw_path, sent.raw_headers)
        if request.path == _METRICS and request.method in ("GET", "HEAD"):
            record.operation = "Metrics"
            return Reply(200, {"Content-Type": CONTENT_TYPE_LATEST}, self._monitor.metrics.text())
        if request.path == _HEALTH and request.method in ("GET", "HEAD"):
            record.operation = "Health"
            return await self._check_health()
        signer = authenticate(request, self._keys, time.time())
        operation = routes.choose(request)
        record.operation = operation.__name__.title().replace("_", "")

        def work() -> Reply:
            with closing(Reservation(self._memory_queue)) as reservation, ExitStack() as held:
                context = (self._store, self._catalog, reservation, held)
                try:
                    return operation(Call(request, signer, exchange, *context))
                except (S3Error, StoreError) as failure:
                    error = explain(failure)
                    # Its traceback holds shards, which would outlive the memory reserved for them.
                    traceback.clear_frames(failure.__traceback__)
            raise error

        if request.method in ("PUT", "POST"):
            await exchange.receive_ahead()
        if operation in routes.KEPT_ALIVE:
            return await exchange.keep_alive(self._threads.run(work))
        return await self._threads.run(work)

    async def _check_health(self) -> Reply:
        """Anybody may ask, so all share one look at the nodes."""

        def look() -> Reply:
            try:
                next(self._store.ls(_HEALTH, expected=1), None)
            except StoreError:
                return Reply(503, {"Content-Type": "text/plain"}, b"unavailable\n")
            finally:
                self._health_expires = time.monotonic() + _HEALTH_SECONDS
            return Reply(200, {"Content-Type": "text/plain"}, b"ok\n")

        if not self._health or (self._health.done() and time.monotonic() > self._health_expires):
            self._health = asyncio.get_running_loop().run_in_executor(None, look)
        return await asyncio.shield(self._health)


def _as_s3_error(failure: Exception) -> S3Error:
    if isinstance(failure, S3Error):
        return failure
    if isinstance(failure, OSError | MemoryError):
        return S3Error("SlowDown", f"The gateway's machine is short of something: {failure!r}")
    log.error("A fault in the gateway", exc_info=failure)
    return S3Error("InternalError", "The gateway failed. Its log says how.")
