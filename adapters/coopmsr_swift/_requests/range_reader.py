"""A pattern of a helper's archive as one stream: in one GET, or else in as few as Swift allows."""

import re
import time
from collections import deque
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from swift.common.swob import MAX_RANGES

from coopmsr_swift._pattern import HEADER, Pattern, Range
from coopmsr_swift._requests.errors import ServerError, TransientError, with_retries
from coopmsr_swift._requests.servers import BLOCK, Helper, Servers

_SLOWEST_UNCONFIRMED_BLOCK = 0.05  # seconds, or 5 MB/s
_LONGEST_PART_HEADERS = 64 << 10
_PART_HEADERS = re.compile(rb"\r\nContent-Range: ([^\r]*)\r\n\r\n")


class RangeReader:
    """Checks that each part is the range asked for, and takes its data by length.

    Swift's own multipart reader searches the data for boundaries and runs an e-mail parser on
    each part, which is too slow for thousands of parts of a few KiB.
    """

    def __init__(self, servers: Servers, helper: Helper, pattern: Pattern) -> None:
        self.helper = helper
        self.seconds_per_block: float | None = None
        self._made = time.monotonic()
        self._reading = self._closed = False
        self._servers = servers
        self._bytes_read = 0
        self._whole_pattern = pattern
        self._response: Any = None
        self._resume()

    def has_in_hand(self, size: int) -> bool:
        """Whether reading so much needs no wait."""
        return size < self._bytes_left and size <= len(self._buffer) - self._position

    def read(self, size: int) -> bytes:
        """The next `size` bytes. Raises `ServerError`, after which the reader is of no use."""
        pieces = []
        self._reading = True
        try:
            while size and not self._closed:
                pieces.append(with_retries(partial(self._piece, size)))
                size -= len(pieces[-1])
        finally:
            self._reading = False
            if self._closed:
                self._hang_up()
        return b"".join(pieces)

    def close(self) -> None:
        """A read that is under way stops, and hangs up, when its next block arrives."""
        self._closed = True
        if not self._reading:
            self._hang_up()

    def _hang_up(self) -> None:
        if self._response is not None:
            self._response.close()
        self._response, self._buffer, self._position = None, b"", 0

    def _resume(self) -> None:
        """Make the next request begin at the first byte not yet returned."""
        self._hang_up()
        rest = self._whole_pattern.after(self._bytes_read)
        self._offer = rest if self.helper.filtered else None
        self._ranges = rest.ranges()
        self._multipart = False
        self._parts_left: deque[Range] = deque()
        self._bytes_left = 0  # of the current part

    def _piece(self, most: int) -> bytes:
        try:
            if self._response is None:
                self._request()
            if not self._bytes_left:
                self._start_part()
            if self._position == len(self._buffer):
                self._fill()
        except TransientError:
            self._resume()
            raise
        piece = self._buffer[self._position : self._position + min(most, self._bytes_left)]
        self._position += len(piece)
        self._bytes_left -= len(piece)
        self._bytes_read += len(piece)
        if not self._bytes_left and not self._parts_left:
            # The closing boundary, or the server logs a client that hung up.
            with suppress(ServerError):
                self._servers.receive(self._response)
            self._hang_up()
        return piece

    def _request(self) -> None:
        # The first ranges go with the pattern, in case the filter has gone since the survey.
        ranges, offer, self._offer = list(islice(self._ranges, MAX_RANGES)), self._offer, None
        self._response = self._servers.get(self.helper, ranges, offer.text if offer else None)
        if offer and self._response.getheader(HEADER):
            self._bytes_left = offer.size
        else:
            self._parts_left.extend(ranges)
            self._multipart = len(ranges) > 1

    def _start_part(self) -> None:
        offset, self._bytes_left = self._parts_left.popleft()
        expected = f"bytes {offset}-{offset + self._bytes_left - 1}/{self._servers.archive_size}"
        found = self._part_range() if self._multipart else self._response.getheader("Content-Range")
        if found != expected:
            raise ServerError(f"sent {found!r} in place of {expected!r}")

    def _part_range(self) -> str:
        while not (match := _PART_HEADERS.search(self._buffer, self._position)):
            if len(self._buffer) - self._position > _LONGEST_PART_HEADERS:
                raise ServerError("sent a part without a Content-Range")
            self._fill()
        self._position = match.end()
        return match[1].decode("latin-1")

    def _fill(self) -> None:
        if not (block := self._servers.receive(self._response)):
            raise TransientError("cut its response short")
        if self.seconds_per_block is None:
            block += self._measure_pace(is_more_to_come=len(block) == BLOCK)
        self._buffer, self._position = self._buffer[self._position :] + block, 0

    def _measure_pace(self, is_more_to_come: bool) -> bytes:
        """Time the first block, and read the second at once to see whether a long time was real.

        The first may have waited for the request to be served. The second may have been read
        ahead, and any later one may lie ready in the socket.
        """
        first_came = time.monotonic()
        self.seconds_per_block = first_came - self._made
        second = self._servers.receive(self._response) if is_more_to_come else b""
        if len(second) == BLOCK:
            believed = min(self.seconds_per_block, _SLOWEST_UNCONFIRMED_BLOCK)
            self.seconds_per_block = max(believed, time.monotonic() - first_came)
        return second
