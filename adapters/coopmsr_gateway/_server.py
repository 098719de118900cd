"""Listens, bounds the connections, and stops on a signal."""

import asyncio
import logging
import os
import signal
import ssl
from collections.abc import Callable
from contextlib import closing

from aiohttp import web
from aiohttp.http import HttpProcessingError

from coopmsr_gateway._admission import MemoryQueue, slow_down
from coopmsr_gateway._monitoring import Monitor, log, one_line
from coopmsr_gateway._protocol.signature import Keys
from coopmsr_gateway._service import Service, error_reply
from coopmsr_s3 import Store, UnavailableError

MOST_CONNECTIONS = 512
_IDLE_SECONDS = 75
_SILENT_SECONDS = 15
_GRACE_SECONDS = 10
_READ_BUFFER = 256 << 10


def serve(
    config: str | os.PathLike[str],
    host: str,
    port: int,
    *,
    access_key: str,
    secret_key: str,
    memory: int,
    tls: ssl.SSLContext | None = None,
    on_listening: Callable[[int], None] = lambda port: None,
) -> None:
    """Serve the store until SIGINT or SIGTERM. Each request is logged to `coopmsr_gateway`."""
    if not (access_key and secret_key):
        raise ValueError("the gateway needs an access key and a secret key")
    keys, memory_queue = Keys(access_key, secret_key), MemoryQueue(memory)
    monitor = Monitor(lambda: memory_queue.used)
    with Store(config, notify=monitor.note_problem, serving=True) as store:
        try:
            next(store.ls(expected=1), None)  # A config that does not fit the nodes fails here.
        except UnavailableError as error:
            log.warning("Warning: %s", one_line(str(error)))

        async def run() -> None:
            with closing(Service(store, keys, memory_queue, monitor)) as service:
                await _listen(service, host, port, tls, on_listening)

        asyncio.run(run())


async def _listen(
    service: Service,
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
    on_listening: Callable[[int], None],
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    have_spoken: set[asyncio.Protocol] = set()
    running: set[asyncio.Task[object]] = set()

    async def handle(request: web.BaseRequest) -> web.StreamResponse:
        have_spoken.add(request.protocol)
        task = asyncio.current_task()
        assert task
        running.add(task)
        task.add_done_callback(running.discard)
        return await service.handle(request)

    server = web.Server(
        handle,
        access_log=None,
        logger=_malformed_request_log(),
        auto_decompress=False,
        keepalive_timeout=_IDLE_SECONDS,
        read_bufsize=_READ_BUFFER,
    )

    async def drop_the_silent() -> None:
        """aiohttp times a connection out only after its first request."""
        silent: list[web.RequestHandler] = []
        while True:
            for connection in silent:
                if connection not in have_spoken:
                    connection.force_close()
            have_spoken.intersection_update(server.connections)
            silent = [c for c in server.connections if c not in have_spoken]
            await asyncio.sleep(_SILENT_SECONDS)

    def accept() -> asyncio.Protocol:
        return server() if len(server.connections) < MOST_CONNECTIONS else _Refusal()

    listener = await loop.create_server(
        accept,
        host,
        port,
        ssl=tls,
        backlog=MOST_CONNECTIONS,
        ssl_handshake_timeout=_SILENT_SECONDS if tls else None,
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    dropping = asyncio.create_task(drop_the_silent())
    on_listening(listener.sockets[0].getsockname()[1])
    await stop.wait()
    dropping.cancel()
    listener.close()
    if running:  # aiohttp's own shutdown would stop reading their bodies.
        await asyncio.wait(running, timeout=_GRACE_SECONDS)
    server.pre_shutdown()
    await server.shutdown(0.1)


class _Refusal(asyncio.Protocol):
    """Says SlowDown, and stays long enough for the client to read that."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        reply = error_reply(slow_down())
        headers = {**reply.headers, "Content-Length": len(reply.body), "Connection": "close"}
        head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        transport.write(f"HTTP/1.1 503 Slow Down\r\n{head}\r\n".encode() + reply.body)
        asyncio.get_running_loop().call_later(1, transport.abort)


def _malformed_request_log() -> logging.Logger:
    """aiohttp would log a traceback that quotes the request, with any signature in it."""

    def shorten(record: logging.LogRecord) -> bool:
        if record.exc_info and isinstance(error := record.exc_info[1], HttpProcessingError):
            record.msg = f"{record.getMessage()}: {type(error).__name__}"
            record.args = record.exc_info = None
        return True

    logger = log.getChild("http")
    logger.addFilter(shorten)
    return logger
