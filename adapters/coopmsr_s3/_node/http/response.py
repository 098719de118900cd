"""Reads a server's answer.

Requests decide a repair's time. For a 16 KiB range, urllib3 alone takes a fifth of the CPU time
of boto3's `get_object`, and `http.client` a seventh, both mostly on headers. So llhttp parses, and
a body of known length goes straight from the socket to the caller's buffer.
"""

from collections.abc import Callable
from typing import NamedTuple

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from coopmsr_s3._node.bucket import AttemptFailed, Trouble

NOT_S3 = "does not answer as S3 does. Check the endpoint, and any proxy before it"
MOST_FRAMING = 256 << 10  # Bytes of headers or chunk sizes between two of the body.
BLOCK = 32 << 10


class Response(NamedTuple):
    status: int
    headers: dict[str, str]
    """The names are in lower case."""
    length: int | None
    """The body's, if it is declared."""
    readinto: Callable[[memoryview], int]
    """Returns at least one byte, or none at the body's end. A body that is cut short raises."""
    is_early: bool = False
    """It came before all of the request was sent, so it cannot be a success."""
    was_resent: bool = False
    """The request went out on another connection first, which gave no answer."""


class ResponseReader:
    """`status` is 0 until the headers have ended. `receive` fills a buffer from the connection,
    and is told whether all of it is due.
    """

    def __init__(self, receive: Callable[[memoryview, bool], int]) -> None:
        self.status = 0
        self.is_complete = False
        self.keeps_alive = True
        self.has_body = False
        self._headers: dict[str, str] = {}
        self._length: int | None = None
        self._receive = receive
        self._parsed = bytearray()
        self._unreceived = 0
        self._framing = 0
        self._parser = HttpResponseParser(self)

    def read_head(self, is_early: bool) -> Response:
        self._parse_until(lambda: self.status)
        return Response(self.status, self._headers, self._length, self._readinto, is_early)

    def feed(self, data: memoryview) -> None:
        """Parse what has arrived. Nothing means that the server has hung up."""
        if not data:
            if not self.status or self._length or "transfer-encoding" in self._headers:
                raise ConnectionResetError
            self.is_complete, self.keeps_alive = True, False
        self._framing += len(data)
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade):
            raise AttemptFailed(Trouble.BROKEN, NOT_S3) from None
        if self._framing > MOST_FRAMING:
            raise AttemptFailed(Trouble.BROKEN, NOT_S3)

    def _readinto(self, buffer: memoryview) -> int:
        if self._length is None:
            self._framing = 0
            self._parse_until(lambda: self._parsed or self.is_complete)
        if count := min(len(buffer), len(self._parsed)):
            buffer[:count] = self._parsed[:count]
            del self._parsed[:count]
        elif not self.is_complete:
            if not (count := self._receive(buffer[: self._unreceived], True)):
                raise ConnectionResetError
            self._unreceived -= count
            self.is_complete = not self._unreceived
        return count

    def _parse_until(self, done: Callable[[], object]) -> None:
        block = memoryview(bytearray(BLOCK))
        while not done():
            self.feed(block[: self._receive(block, False)])

    def on_message_begin(self) -> None:
        if self.status:
            raise ValueError("a second answer to one request")
        self._headers = {}

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.decode("latin-1").lower()] = value.decode("latin-1").strip()

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= 200:
            self.status = status
            self.keeps_alive = self._parser.should_keep_alive()
            if declared := self._headers.get("content-length"):
                self._length = self._unreceived = int(declared)
                self.has_body = self._length > 0

    def on_body(self, content: bytes) -> None:
        self.has_body = True
        self._parsed += content
        self._unreceived -= len(content)

    def on_message_complete(self) -> None:
        self.is_complete = bool(self.status)
