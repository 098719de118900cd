"""Ranges of a helper's archive as one stream, fetched in as few GETs as a server allows."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

from swift.common.swob import MAX_RANGES

from coopmsr_swift._servers import Helper, HelperError, Servers

_BLOCK = 256 << 10
_LONGEST_PART_HEADERS = 64 << 10
_PART_HEADERS = re.compile(rb"\r\nContent-Range: ([^\r]*)\r\n\r\n")


class RangeReader:
    """Checks that each part is the range asked for, and takes its data by length.

    Swift's own multipart reader searches the data for boundaries and runs an e-mail parser on
    each part, which is too slow for thousands of parts of a few KiB.
    """

    def __init__(self, servers: Servers, helper: Helper, ranges: Iterator[tuple[int, int]]) -> None:
        self.helper = helper
        self._servers = servers
        self._ranges = ranges
        self._response: Any = None
        self._multipart = False
        self._parts_left: deque[tuple[int, int]] = deque()
        self._bytes_left = 0  # of the current part
        self._buffer, self._position = b"", 0

    def read(self, size: int) -> bytes:
        """The next `size` bytes. Raises `HelperError`, after which the reader is of no use."""
        pieces = []
        while size:
            if not self._bytes_left:
                self._start_part()
            if self._position == len(self._buffer):
                self._fill()
            piece = self._buffer[self._position : self._position + min(size, self._bytes_left)]
            pieces.append(piece)
            size -= len(piece)
            self._position += len(piece)
            self._bytes_left -= len(piece)
            if not self._bytes_left and not self._parts_left:
                self._receive()  # the closing boundary, or the server logs a client that hung up
                self.close()
        return b"".join(pieces)

    def close(self) -> None:
        if self._response is not None:
            self._response.close()
        self._response, self._buffer, self._position = None, b"", 0

    def _start_part(self) -> None:
        if not self._parts_left:
            self._parts_left.extend(islice(self._ranges, MAX_RANGES))
            self._multipart = len(self._parts_left) > 1
            with self._servers.failures_as_errors():
                self._response = self._servers.get(self.helper, self._parts_left)
        offset, self._bytes_left = self._parts_left.popleft()
        expected = f"bytes {offset}-{offset + self._bytes_left - 1}/{self._servers.archive_size}"
        found = self._part_range() if self._multipart else self._response.getheader("Content-Range")
        if found != expected:
            raise HelperError(f"sent {found!r} in place of {expected!r}")

    def _part_range(self) -> str:
        while not (match := _PART_HEADERS.search(self._buffer, self._position)):
            if len(self._buffer) - self._position > _LONGEST_PART_HEADERS:
                raise HelperError("sent a part without a Content-Range")
            self._fill()
        self._position = match.end()
        return match[1].decode("latin-1")

    def _fill(self) -> None:
        if not (block := self._receive()):
            raise HelperError("cut its response short")
        self._buffer, self._position = self._buffer[self._position :] + block, 0

    def _receive(self) -> bytes:
        with self._servers.failures_as_errors():
            block: bytes = self._response.read(_BLOCK)
        self._servers.bytes_fetched += len(block)
        return block
