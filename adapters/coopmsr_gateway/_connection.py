"""Stands between a client and aiohttp, which bounds neither a client's bytes nor all its delays."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, cast

from aiohttp import web
from aiohttp.http import HttpProcessingError

from coopmsr_gateway._api.failures import error_reply
from coopmsr_gateway._monitoring import Monitor, Record, log
from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._protocol.framing import LONGEST_LINE, MOST_HEADERS, Framing

SILENT_SECONDS = 15.0
SEND_SECONDS = 60.0  # For each MiB.
_IDLE_SECONDS = 75.0
_PARTING_SECONDS = 1.0
_READ_BUFFER = 256 << 10
_WRITE_BUFFER = 64 << 10
_MOST_HELD = 64 << 10

Handler = Callable[[web.BaseRequest, "Connection"], Awaitable[web.StreamResponse]]


class Connection(asyncio.Protocol):
    def __init__(self, handler: Handler, monitor: Monitor) -> None:
        self.is_lost = asyncio.Event()
        self.answering: asyncio.Task[object] | None = None
        self.is_ending = False
        self._handler = handler
        self._monitor = monitor
        self._http = _HttpParser(self, web.Server(self._handle))
        self._framing = Framing()
        self._request: web.BaseRequest | None = None
        self._loop = asyncio.get_running_loop()
        self._deadline: float | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._has_paused = False
        self._has_refused = False

    @property
    def body_left(self) -> int:
        """Of a body with a length, the bytes that have yet to be read from the socket."""
        return self._framing.data_left

    @property
    def _is_listening(self) -> bool:
        return not (self._has_refused or self.is_lost.is_set() or self._transport.is_closing())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_WRITE_BUFFER)
        self._socket = transport.get_extra_info("socket")
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            # The kernel may take a whole answer, and then only it knows that the client does not.
            milliseconds = int(SEND_SECONDS * 1000)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        self._http.connection_made(transport)
        self._break_off_in(SILENT_SECONDS)

    def connection_lost(self, error: Exception | None) -> None:
        self.is_lost.set()
        if self._alarm:
            self._alarm.cancel()
        # aiohttp fails if it learns this between parsing a request and starting on it.
        self._loop.call_soon(self._http.connection_lost, error)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def data_received(self, data: bytes) -> None:
        if not self._is_listening:
            return
        try:
            data = self._framing.let_through(data)
        except S3Error as error:
            return self.refuse(error)
        if self._has_paused and len(self._framing.held) <= _MOST_HELD:
            self._has_paused = False
            self._transport.resume_reading()
        if data:
            self._http.data_received(data)
        self.pause_if_full()

    def pause_if_full(self) -> None:
        if len(self._framing.held) > _MOST_HELD and self._is_listening:
            self._has_paused = True
            self._transport.pause_reading()

    def refuse(self, error: S3Error) -> None:
        """Takes no more of what the client sends, but stays long enough for it to read why."""
        if not self._is_listening:
            return
        self._has_refused = True
        self._transport.resume_reading()
        if self._request and not self._request.content.is_eof():
            self._request.content.set_exception(HttpProcessingError())  # Its handler answers.
            return
        self._http.transport = None  # Or it would close at once, and the answer could be lost.
        client = (self._transport.get_extra_info("peername") or [None])[0]
        record = Record(client, "-", "-", status=error.status, error=f"{error.code}: {error}")
        reply = error_reply(error, record.id)
        record.sent = len(reply.body)
        self._monitor.note_request(record)
        ending = {"Content-Length": str(len(reply.body)), "Connection": "close"}
        headers = reply.headers | record.headers | ending
        lines = [f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}"]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        self._transport.write("\r\n".join([*lines, "", ""]).encode() + reply.body)
        self._break_off_in(_PARTING_SECONDS)

    def close(self) -> None:
        self._http.force_close()

    def break_off(self) -> None:
        if self._transport.is_closing():  # It may be waiting to send, or for TLS's last word.
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        else:
            self._transport.abort()

    def _break_off_in(self, seconds: float) -> None:
        """Every request puts the deadline off, so the alarm is moved only to an earlier time."""
        self._deadline = deadline = self._loop.time() + seconds
        if self.is_lost.is_set() or (self._alarm and self._alarm.when() <= deadline):
            return
        if self._alarm:
            self._alarm.cancel()
        self._alarm = self._loop.call_at(deadline, self._check_deadline)

    def _check_deadline(self) -> None:
        self._alarm = None
        if self._deadline is None:
            return
        if (left := self._deadline - self._loop.time()) > 0:
            self._break_off_in(left)
        else:
            self.break_off()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        self._request, self.answering = request, asyncio.current_task()
        assert self.answering
        self.answering.add_done_callback(self._await_next_request)
        self._deadline = None
        self._framing.expect_body(0 if request.content.is_eof() else request.content_length)
        if self.is_lost.is_set():
            request.content.set_exception(ConnectionResetError())
        self._pass_on_held()
        try:
            return await self._handler(request, self)
        finally:
            self._break_off_in(SEND_SECONDS)

    def _await_next_request(self, _: object) -> None:
        if self._request and self._request.content.is_eof():
            self._request = None
        self.answering = None
        # aiohttp closes an idle connection, but would wait for ever to send what is left.
        self._break_off_in(_IDLE_SECONDS + _PARTING_SECONDS)
        self._framing.expect_request()
        self._pass_on_held()

    def _pass_on_held(self) -> None:
        if self._framing.held:
            self.data_received(b"")


class _HttpParser(web.RequestHandler):
    def __init__(self, connection: Connection, server: web.Server) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            logger=_http_log,
            auto_decompress=False,
            keepalive_timeout=_IDLE_SECONDS,
            read_bufsize=_READ_BUFFER,
            # Out of reach, since aiohttp's versions count in different ways.
            max_line_size=2 * LONGEST_LINE,
            max_field_size=2 * LONGEST_LINE,
            max_headers=2 * MOST_HEADERS,
        )
        self._connection = connection

    def resume_reading(self, *arguments: Any, **options: Any) -> None:
        super().resume_reading(*arguments, **options)
        self._connection.pause_if_full()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if not isinstance(exc, HttpProcessingError):
            return super().handle_error(request, status, exc, message)
        # The parser's message quotes the request, with any signature in it.
        cause = f"The request is not valid HTTP ({type(exc).__name__})."
        self._connection.refuse(S3Error("BadRequest", cause))
        return web.Response()  # aiohttp finds that it has no transport, and gives up.


def _is_news(record: logging.LogRecord) -> bool:
    """aiohttp meets a malformed body again when it drains it. The request's own line has that."""
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError)


_http_log = log.getChild("http")
_http_log.addFilter(_is_news)
