"""A request and its answer on one connection.

Requests decide a repair's time. For a 16 KiB range, urllib3 alone takes a fifth of the CPU time
of boto3's `get_object`, and `http.client` a seventh, both mostly on headers. So llhttp parses, and
a body of known length goes straight from the socket to the caller's buffer.
"""

import select
import socket
import ssl
import struct
import time
from collections.abc import Callable, Mapping
from typing import Any

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from coopmsr_s3._node.bucket import AttemptFailed, Trouble, Watch

NOT_S3 = "does not answer as S3 does. Check the endpoint, and any proxy before it"

_BLOCK = 32 << 10
_SEND_BLOCK = 1 << 20
_MOST_FRAMING = 256 << 10  # Bytes of headers or chunk sizes between two of the body.
_TICK_SECONDS = 0.5
_FRESH_SECONDS = 0.25


class Connection:
    def __init__(self, channel: Any, timeout: float) -> None:
        self.idle_since = 0.0
        self._channel = channel
        self._timeout = timeout
        self._is_plain = type(channel) is socket.socket
        if self._is_plain:
            # Python's own timeout adds a poll to each call, and each gives the GIL away.
            tick = struct.pack("ll", 0, int(1e6 * max(0.001, min(timeout, _TICK_SECONDS))))
            channel.settimeout(None)
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                channel.setsockopt(socket.SOL_SOCKET, option, tick)

    def ask(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview | None,
        watch: Watch,
    ) -> "Response":
        self._watch = watch
        lines = [
            f"{method} {target} HTTP/1.1",
            "User-Agent: coopmsr",
            *map(": ".join, headers.items()),
        ]
        if body is not None:
            lines.append(f"Content-Length: {len(body)}")
        head, is_cut_off = ("\r\n".join(lines) + "\r\n\r\n").encode(), False
        try:
            for part in [head, body] if body and len(body) > _BLOCK else [head + (body or b"")]:
                self._send(memoryview(part))
        except (BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            is_cut_off = True  # A server may refuse an upload before its end, and say why.
        self._has_answered = False
        return Response(self, is_cut_off)

    def receive(self, buffer: memoryview, *, all_of_it: bool = False) -> int:
        flags = socket.MSG_WAITALL if all_of_it and self._is_plain else 0
        count, seconds = self._timed(self._channel.recv_into, buffer, len(buffer), flags)
        # The wait for the first byte says nothing of the link's speed.
        self._watch(count, seconds if self._has_answered else 0)
        self._has_answered = True
        return count

    def is_open(self) -> bool:
        if time.monotonic() - self.idle_since < _FRESH_SECONDS:
            return True
        poll = select.poll()
        poll.register(self._channel, select.POLLIN)
        return not poll.poll(0)  # Between requests, all that can arrive is the end.

    def hang_up(self) -> None:
        self._channel.close()

    def _send(self, data: memoryview) -> None:
        while data:
            count, seconds = self._timed(self._channel.send, data[:_SEND_BLOCK])
            self._watch(count, seconds)
            data = data[count:]

    def _timed(self, call: Callable[..., int | None], *arguments: object) -> tuple[int, float]:
        started = time.monotonic()
        while True:
            try:
                return call(*arguments) or 0, time.monotonic() - started
            except BlockingIOError:
                if time.monotonic() - started >= self._timeout:
                    raise TimeoutError from None


class Response:
    """Header names are in lower case. `length` is the body's, if it is declared."""

    def __init__(self, connection: Connection, is_cut_off: bool) -> None:
        self.status = 0
        self.headers: dict[str, str] = {}
        self.length: int | None = None
        self._connection = connection
        self._keeps_alive = not is_cut_off
        self._is_complete = False
        self._parsed = bytearray()
        self._unreceived = 0
        self._parser = HttpResponseParser(self)
        self._parse_until(lambda: self.status)

    @property
    def leaves_connection_usable(self) -> bool:
        return self._is_complete and self._keeps_alive

    def readinto(self, buffer: memoryview) -> int:
        """Return at least one byte, or none at the body's end. A body that is cut short raises."""
        if self.length is None:
            self._parse_until(lambda: self._parsed or self._is_complete)
        if count := min(len(buffer), len(self._parsed)):
            buffer[:count] = self._parsed[:count]
            del self._parsed[:count]
        elif not self._is_complete:
            if not (count := self._connection.receive(buffer[: self._unreceived], all_of_it=True)):
                raise ConnectionResetError
            self._unreceived -= count
            self._is_complete = not self._unreceived
        return count

    def _parse_until(self, done: Callable[[], object]) -> None:
        block, total = memoryview(bytearray(_BLOCK)), 0
        while not done():
            if not (count := self._connection.receive(block)):
                if not self.status or "transfer-encoding" in self.headers:
                    raise ConnectionResetError
                self._is_complete, self._keeps_alive = True, False
            try:
                self._parser.feed_data(block[:count])
            except (HttpParserError, HttpParserUpgrade):
                raise AttemptFailed(Trouble.BROKEN, NOT_S3) from None
            if (total := total + count) > _MOST_FRAMING:
                raise AttemptFailed(Trouble.BROKEN, NOT_S3)

    def on_message_begin(self) -> None:
        if self.status:
            raise ValueError("a second answer to one request")
        self.headers = {}

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.decode("latin-1").lower()] = value.decode("latin-1").strip()

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= 200:
            self.status = status
            self._keeps_alive &= self._parser.should_keep_alive()
            if declared := self.headers.get("content-length"):
                self.length = self._unreceived = int(declared)

    def on_body(self, content: bytes) -> None:
        self._parsed += content
        self._unreceived -= len(content)

    def on_message_complete(self) -> None:
        self._is_complete = bool(self.status)
