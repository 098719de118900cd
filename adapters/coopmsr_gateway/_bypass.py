"""Lets a worker read a long body from the socket itself.

Through the event loop a body costs as much as its MD5, in copies and in trips between threads.
The parsers still have to know where it ends, so they are given as many zeros in its place.
"""

import asyncio
import socket
import time
from typing import cast

from aiohttp import web

from coopmsr_gateway._connection import Connection

_WORTH_IT = 2 << 20
_PIECE = 1 << 20
_TICK_SECONDS = 1.0
_ZEROS = bytes(256 << 10)  # Few enough to stay in the cache.
_MOST_UNTOLD = 16 << 20  # So that telling the parsers never holds up the loop.


class Bypass:
    """`read` is for the worker's thread, and all else for the loop."""

    def __init__(self, request: web.BaseRequest, transport: asyncio.Transport, left: int) -> None:
        self.left = left
        self._told_left = left
        self._tell_at = left - _MOST_UNTOLD
        self._content, self._transport = request.content, transport
        self._connection = cast(Connection, transport.get_protocol())
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket = transport.get_extra_info("socket").dup()
        self._socket.settimeout(_TICK_SECONDS)
        self._is_open = True
        transport.pause_reading()

    @classmethod
    def open(cls, request: web.BaseRequest, received: int) -> "Bypass | None":
        """Only for bytes that need no decoding, and once all that the loop has read is taken."""
        transport, left = request.transport, (request.content_length or 0) - received
        if left < _WORTH_IT or request.secure or not transport or transport.is_closing():
            return None
        is_drained = cast(Connection, transport.get_protocol()).body_left == left
        return cls(request, transport, left) if is_drained else None

    def read(self, patience: float) -> bytes:
        deadline = time.monotonic() + patience
        while not (self._transport.is_closing() or self._loop.is_closed()):
            try:
                piece = self._socket.recv(min(self.left, _PIECE))
            except TimeoutError:
                if time.monotonic() < deadline:
                    continue
                raise asyncio.TimeoutError from None
            if not piece:
                break
            self.left -= len(piece)
            if self.left <= self._tell_at:
                self._tell_at = self.left - _MOST_UNTOLD
                self._loop.call_soon_threadsafe(self._tell_parsers)
            return piece
        raise ConnectionResetError

    def close(self) -> None:
        """Gives the rest, or the next request, back to the loop."""
        if self._is_open:
            self._tell_parsers()
            self._is_open = False
            self._socket.close()
            self._transport.resume_reading()

    def _tell_parsers(self) -> None:
        if not self._is_open:
            return
        if self._connection.body_left != self._told_left:  # The loop has taken some after all.
            self._content.set_exception(ConnectionResetError())
        left = self.left
        while self._told_left > left and not self._content.exception():
            zeros = _ZEROS[: self._told_left - left]
            self._told_left -= len(zeros)
            self._connection.data_received(zeros)
            while self._content.read_nowait():
                pass
        self._transport.pause_reading()  # aiohttp resumes it whenever its buffer is emptied.
