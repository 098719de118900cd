"""Finds where HTTP's heads and bodies end, to bound what a parser is given before it has it."""

import re
from enum import Enum, auto

from coopmsr_gateway._protocol.errors import S3Error

LONGEST_LINE = 8190
MOST_HEADERS = 128
MAX_HEADERS_SIZE = 16 << 10

_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]+)[ \t]*(;.*)?")
_PLAIN_HEAD = re.compile(rb"(?:[^\r\n]+\r\n){1,%d}\r\n" % MOST_HEADERS)
_LINE_END = len(b"\r\n")


class _Next(Enum):
    REQUEST_LINE = auto()
    HEADER = auto()
    UNKNOWN_BODY = auto()
    CHUNK = auto()
    TRAILER = auto()
    OTHER_REQUEST = auto()


class Framing:
    """Lets a connection's bytes through unchanged, one request at a time. After a head it waits
    for `expect_body`, and after a body for `expect_request`.
    """

    def __init__(self) -> None:
        self.held = b""
        self._next = _Next.REQUEST_LINE
        self.data_left = 0
        self._line = b""
        self._headers = 0
        self._headers_size = 0

    def expect_body(self, length: int | None) -> None:
        """None is for a body in chunks."""
        self._next = _Next.CHUNK if length is None else _Next.OTHER_REQUEST
        self.data_left = length or 0

    def expect_request(self) -> None:
        """In the midst of chunks it does nothing: an early answer ends its connection."""
        if self._next is _Next.OTHER_REQUEST:
            self._next = _Next.REQUEST_LINE

    def let_through(self, arrived: bytes) -> bytes:
        """As much as may pass now of what is `held` and has `arrived`."""
        data, at = self.held + arrived, 0
        while at < len(data):
            if self.data_left:
                step = min(self.data_left, len(data) - at)
                self.data_left -= step
                at += step
            elif self._next in (_Next.UNKNOWN_BODY, _Next.OTHER_REQUEST):
                break
            elif (
                self._next is _Next.REQUEST_LINE
                and not (self._line or self._headers)
                and (head := _PLAIN_HEAD.match(data, at, at + LONGEST_LINE))
            ):  # It is too short to break a limit.
                self._next, at = _Next.UNKNOWN_BODY, head.end()
            else:
                end = data.find(b"\n", at) + 1 or len(data)
                self._extend_line(data[at:end])
                at = end
        self.held = data[at:]
        return data[:at]

    def _extend_line(self, piece: bytes) -> None:
        self._line += piece
        line = self._line.removesuffix(b"\n").removesuffix(b"\r")
        if len(line) > LONGEST_LINE:
            raise _too_large(f"A line of a request has at most {LONGEST_LINE:,} bytes.")
        if self._next in (_Next.HEADER, _Next.TRAILER):
            self._headers_size += len(piece)
            if self._headers_size > MAX_HEADERS_SIZE:
                raise _too_large(f"The headers have at most {MAX_HEADERS_SIZE:,} bytes in all.")
        if piece.endswith(b"\n"):
            self._line = b""
            self._end_line(line)

    def _end_line(self, line: bytes) -> None:
        if self._next is _Next.CHUNK:
            if not (match := _CHUNK_SIZE.fullmatch(line)):
                raise S3Error("BadRequest", "A chunk does not start with its size.")
            if size := int(match[1], 16):
                self.data_left = size + _LINE_END
            else:
                self._next = _Next.TRAILER
        elif self._next is _Next.REQUEST_LINE and line:
            self._next = _Next.HEADER
        elif self._next is _Next.REQUEST_LINE or line:  # So that blank lines cannot go on for ever.
            self._headers += 1
            if self._headers > MOST_HEADERS:
                raise _too_large(f"A request has at most {MOST_HEADERS} headers.")
        else:
            self._next = _Next.UNKNOWN_BODY if self._next is _Next.HEADER else _Next.OTHER_REQUEST
            self._headers = self._headers_size = 0


def _too_large(rule: str) -> S3Error:
    return S3Error("RequestHeaderSectionTooLarge", rule)
