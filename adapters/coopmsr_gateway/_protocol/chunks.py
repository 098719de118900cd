"""Takes the `aws-chunked` framing off a body, holding no more of it than has just arrived."""

import hashlib
import re
from collections.abc import Iterator

from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._protocol.signature import Signer

_LONGEST_LINE = 256
_MOST_TRAILER_LINES = 16
_CHUNK_HEADER = re.compile(r"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?")
_SIGNATURE = "x-amz-trailer-signature"


def unframe(
    pieces: Iterator[bytes], signer: Signer | None, trailer: dict[str, str]
) -> Iterator[bytes]:
    """Yield the data, and then fill in the `trailer`. Nothing is verified until this has ended."""
    reader = _Reader(pieces)
    while True:
        if (line := reader.line()) is None:
            raise _cut_short()
        if not (header := _CHUNK_HEADER.fullmatch(line)) or bool(header[2]) != bool(signer):
            raise S3Error("InvalidRequest", "A chunk's header is not as the payload mode needs it.")
        size, digest = int(header[1], 16), hashlib.sha256()
        for piece in reader.take(size):
            if signer:
                digest.update(piece)
            yield piece
        if signer:
            signer.check_chunk(header[2], digest.hexdigest())
        if not size:
            break
        if reader.line() != "":
            raise S3Error("IncompleteBody", "A chunk does not have the length that it states.")
    trailer.update(_read_trailer(reader))
    signature = trailer.pop(_SIGNATURE, "")
    if signer and (trailer or signature):
        text = "".join(f"{name}:{value}\n" for name, value in sorted(trailer.items()))
        signer.check_trailer(signature, hashlib.sha256(text.encode("latin-1")).hexdigest())


def _read_trailer(reader: "_Reader") -> dict[str, str]:
    """Clients differ in the blank lines that they put here."""
    fields: dict[str, str] = {}
    for _ in range(_MOST_TRAILER_LINES):
        if (line := reader.line()) is None:
            return fields
        name, colon, value = line.partition(":")
        if line and (not colon or name.lower() in fields):
            break
        if line:
            fields[name.lower()] = value.strip()
    raise S3Error("MalformedTrailerError", "What follows the last chunk is no trailer.")


def _cut_short() -> S3Error:
    return S3Error("IncompleteBody", "The body ended before its last chunk.")


class _Reader:
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._held = b""
        self._at = 0

    def line(self) -> str | None:
        """None at the end."""
        while (end := self._held.find(b"\n", self._at, self._at + _LONGEST_LINE)) < 0:
            rest = self._held[self._at :]
            if len(rest) >= _LONGEST_LINE:
                raise S3Error("InvalidRequest", "The body is not in aws-chunked framing.")
            if not (piece := next(self._pieces, b"")):
                if rest:
                    raise _cut_short()
                return None
            self._held, self._at = rest + piece, 0
        line, self._at = self._held[self._at : end], end + 1
        return line.removesuffix(b"\r").decode("latin-1")

    def take(self, size: int) -> Iterator[bytes]:
        while size:
            if self._at == len(self._held):
                self._held, self._at = next(self._pieces, b""), 0
                if not self._held:
                    raise _cut_short()
            piece = self._held[self._at : self._at + size]
            self._at += len(piece)
            size -= len(piece)
            yield piece
