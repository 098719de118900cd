"""One exchange of aiohttp's, for use from a worker's thread."""

import asyncio
import socket
from collections.abc import Coroutine, Iterator
from concurrent.futures import wait
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.http import HttpProcessingError

from coopmsr_gateway._api.call import Reply
from coopmsr_gateway._protocol.errors import S3Error

R = TypeVar("R")

_STALL_SECONDS = 30.0
_SEND_SECONDS = 60.0  # For each piece.
_PIECE = 1 << 20


class Exchange:
    def __init__(self, request: web.BaseRequest, common_headers: dict[str, str]) -> None:
        self.received = 0
        self.sent = 0
        self.streaming: web.StreamResponse | None = None
        self._request = request
        self._common_headers = common_headers
        self._awaits_continue = request.headers.get("Expect", "").lower() == "100-continue"
        self._socket: socket.socket | None = None
        self._loop = asyncio.get_running_loop()

    def receive(self) -> Iterator[bytes]:
        try:
            while pieces := self._run(self._receive()):
                yield from pieces
        except asyncio.TimeoutError:
            raise S3Error("RequestTimeout", "The body stopped arriving.") from None
        except (OSError, HttpProcessingError, web.RequestPayloadError):
            raise S3Error("IncompleteBody", "The body was cut short.") from None

    def send(self, head: Reply, piece: bytes | memoryview) -> None:
        try:
            if self._socket:
                self._socket.sendall(piece)
            else:
                self._run(asyncio.wait_for(self._send(head, piece), _SEND_SECONDS))
            self.sent += len(piece)
        except (asyncio.TimeoutError, OSError):
            raise S3Error("RequestTimeout", "The client stopped reading.") from None

    def respond(self, reply: Reply) -> web.StreamResponse:
        body = None if self._request.method == "HEAD" else reply.body
        self.sent = len(body or b"")
        response = web.Response(
            status=reply.status, headers=reply.headers | self._common_headers, body=body
        )
        if self._awaits_continue or not self._request.content.is_eof():
            response.force_close()  # What comes next could be this body, or another request.
        return response

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def break_off(self) -> None:
        if transport := self._request.transport:
            transport.abort()

    def _run(self, work: Coroutine[Any, Any, R]) -> R:
        running = asyncio.run_coroutine_threadsafe(work, self._loop)
        while not wait([running], 1).done:
            if self._loop.is_closed():
                raise ConnectionAbortedError("the gateway has stopped")
        return running.result()

    async def _receive(self) -> list[bytes]:
        """Several pieces, since each trip between the threads has its cost."""
        if self._awaits_continue:
            self._awaits_continue = False
            await self._request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._request.writer.output_size = 0
        content, pieces, goal = self._request.content, [], self.received + _PIECE
        while self.received < goal and not content.at_eof():
            piece = content.read_nowait() or await asyncio.wait_for(
                content.readany(), _STALL_SECONDS
            )
            self.received += len(piece)
            pieces += [piece] if piece else []
        if error := content.exception():
            raise error
        return pieces

    async def _send(self, head: Reply, piece: bytes | memoryview) -> None:
        if self.streaming is None:
            headers = head.headers | self._common_headers
            self.streaming = web.StreamResponse(status=head.status, headers=headers)
            await self.streaming.prepare(self._request)
        await self.streaming.write(piece)
        transport = self._request.transport
        if transport and not (self._request.secure or transport.get_write_buffer_size()):
            # The rest needs no framing, and the worker can send it without a copy.
            self._socket = transport.get_extra_info("socket").dup()
            self._socket.settimeout(_SEND_SECONDS)
