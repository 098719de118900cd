"""The headers by which a server can tell that an upload has changed on its way."""

import base64
import hashlib
import zlib
from collections.abc import Callable

_crc: Callable[[bytes | memoryview], int]
try:
    from awscrt.checksums import crc32c

    _ALGORITHM, _crc = "CRC32C", crc32c  # Processors have an instruction for it.
except ImportError:
    _ALGORITHM, _crc = "CRC32", zlib.crc32

MD5 = "content-md5"
CRC = f"x-amz-checksum-{_ALGORITHM.lower()}"


def md5_header(body: bytes | memoryview) -> dict[str, str]:
    return {MD5: base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()}


def crc_headers(body: bytes | memoryview, *, wrong: bool = False) -> dict[str, str]:
    """Object Lock takes these in place of an MD5, but only if the algorithm is named."""
    digest = (_crc(body) ^ wrong).to_bytes(4, "big")
    return {CRC: base64.b64encode(digest).decode(), "x-amz-sdk-checksum-algorithm": _ALGORITHM}
