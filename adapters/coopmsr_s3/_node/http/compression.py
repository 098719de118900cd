"""Undoes the compression of a proxy that applies it though we ask for none."""

import zlib
from collections.abc import Callable

from coopmsr_s3._node.bucket import AttemptFailed, Trouble
from coopmsr_s3._node.http.response import BLOCK, MOST_FRAMING, Response

_UNDONE = {"gzip", "x-gzip", "deflate"}
_OTHERS = {"br", "zstd", "compress"}
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_UNREADABLE = "compresses its answers in a way that cannot be read. Turn that off in its proxy"


def decompressed(response: Response) -> Response:
    """Other words in Content-Encoding, such as aws-chunked, are only an object's metadata."""
    words = response.headers["content-encoding"].lower().replace(",", " ").split()
    codings = [word for word in words if word in _UNDONE | _OTHERS]
    if not codings:
        return response
    if len(codings) > 1 or codings[0] in _OTHERS:
        raise AttemptFailed(Trouble.BROKEN, _UNREADABLE)
    return response._replace(length=None, readinto=_Inflater(response.readinto).readinto)


class _Inflater:
    """It holds one block, however much that expands to."""

    def __init__(self, source: Callable[[memoryview], int]) -> None:
        self._source = source
        self._block = memoryview(bytearray(BLOCK))
        self._stream = zlib.decompressobj(_GZIP_OR_ZLIB)
        self._is_empty = True

    def readinto(self, buffer: memoryview) -> int:
        taken = 0
        while taken <= MOST_FRAMING:
            stream = self._stream
            data = stream.unused_data if stream.eof else stream.unconsumed_tail
            data = data or bytes(self._block[: self._source(self._block)])
            if not data and (stream.eof or self._is_empty):
                return 0
            if stream.eof:  # A gzip body may be several in a row.
                stream = self._stream = zlib.decompressobj(_GZIP_OR_ZLIB)
            self._is_empty, taken = False, taken + len(data)
            try:
                content = stream.decompress(data, len(buffer))
            except zlib.error:
                break
            if content:
                buffer[: len(content)] = content
                return len(content)
            if not data and not stream.eof:  # It was cut short.
                break
        raise AttemptFailed(Trouble.BROKEN, _UNREADABLE)
