"""Accepts connections, and counts each from before its TLS handshake to the end of its work."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

from coopmsr_gateway._admission import slow_down
from coopmsr_gateway._connection import SILENT_SECONDS, Connection, Handler
from coopmsr_gateway._metrics import Metrics
from coopmsr_gateway._monitoring import Monitor

GRACE_SECONDS = 10
MOST_CONNECTIONS = 512
_REFUSALS_AT_ONCE = 128  # Over TLS each takes a third of a MiB. The others wait as bare sockets.
_MOST_REFUSALS = 1024


class Welcome(Enum):
    SERVE = auto()
    REFUSE = auto()
    CLOSE = auto()


def decide_welcome(served: int, refused: int, metrics: Metrics) -> Welcome:
    """For a new client, given how many the whole gateway has. Counts one that is not served."""
    if served < MOST_CONNECTIONS:
        return Welcome.SERVE
    metrics.count("refused_connections")
    return Welcome.REFUSE if refused < _MOST_REFUSALS else Welcome.CLOSE


class Listener:
    def __init__(
        self, handler: Handler, monitor: Monitor, tls: ssl.SSLContext | None, workers: int
    ) -> None:
        self._handler = handler
        self._monitor = monitor
        self._tls = tls
        self._served: dict[asyncio.Task[None], Connection] = {}
        self._refused: set[asyncio.Task[None]] = set()
        self._turn_to_refuse = asyncio.Semaphore(max(1, _REFUSALS_AT_ONCE // workers))

    async def listen(self, host: str, port: int) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(
            lambda: _Handover(self._accept), host, port, backlog=MOST_CONNECTIONS
        )

    def attend(self, client: socket.socket, *, is_served: bool) -> asyncio.Task[None]:
        """The task ends when the client no longer counts."""
        if is_served:
            connection = Connection(self._handler, self._monitor)
            task = asyncio.create_task(self._converse(client, connection))
            self._served[task] = connection
            task.add_done_callback(self._served.pop)
        else:
            task = asyncio.create_task(self._refuse(client))
            self._refused.add(task)
            task.add_done_callback(self._refused.remove)
        return task

    async def drain(self) -> None:
        """An open connection may still bring one request, whose answer then says to close it."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + GRACE_SECONDS
        while (left := deadline - loop.time()) > 0:
            for connection in self._served.values():
                connection.is_ending = True
            if not (running := [c.answering for c in self._served.values() if c.answering]):
                break
            await asyncio.wait(running, timeout=left)
        for connection in self._served.values():
            connection.close()

    def _accept(self, client: socket.socket) -> None:
        welcome = decide_welcome(len(self._served), len(self._refused), self._monitor.metrics)
        if welcome is Welcome.CLOSE:
            client.close()
        else:
            self.attend(client, is_served=welcome is Welcome.SERVE)

    async def _refuse(self, client: socket.socket) -> None:
        async with self._turn_to_refuse:
            await self._converse(client, _OneTooMany(self._handler, self._monitor))

    async def _converse(self, client: socket.socket, connection: Connection) -> None:
        with suppress(OSError):  # The handshake failed.
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: connection,
                client,
                ssl=self._tls,
                ssl_handshake_timeout=SILENT_SECONDS if self._tls else None,
            )
            await connection.is_lost.wait()
        if connection.answering:
            await asyncio.wait([connection.answering])


class _Handover(asyncio.Protocol):
    """Takes a socket away unread, since asyncio tells no protocol of a handshake that fails."""

    def __init__(self, accept: Callable[[socket.socket], None]) -> None:
        self._accept = accept

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        with suppress(OSError):  # The process is out of descriptors.
            self._accept(transport.get_extra_info("socket").dup())
        transport.close()


class _OneTooMany(Connection):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.refuse(slow_down())
