"""S3's checksums, which are written in base64."""

import base64
import hashlib
import re
from collections.abc import Iterable, Mapping

from awscrt import checksums as crt

from coopmsr_gateway._protocol.errors import S3Error, not_implemented

_CRCS = {
    "crc32": (4, crt.crc32, crt.combine_crc32),
    "crc32c": (4, crt.crc32c, crt.combine_crc32c),
    "crc64nvme": (8, crt.crc64nvme, crt.combine_crc64nvme),
}
ALGORITHMS = (*_CRCS, "sha1", "sha256")
HEADERS = {f"x-amz-checksum-{algorithm}": algorithm for algorithm in ALGORITHMS}
ALGORITHM = "x-amz-checksum-algorithm"
TYPE = "x-amz-checksum-type"

_STORED = re.compile(r"[A-Za-z0-9+/]+=*(-[0-9]+)?")


class Checksum:
    def __init__(self, algorithm: str) -> None:
        self._crc = _CRCS.get(algorithm)
        self._hash = None if self._crc else hashlib.new(algorithm)
        self._value = 0
        self.size = self._crc[0] if self._crc else hashlib.new(algorithm).digest_size

    def update(self, chunk: bytes) -> None:
        if self._hash:
            self._hash.update(chunk)
        elif self._crc:
            self._value = self._crc[1](chunk, self._value)

    def __str__(self) -> str:
        digest = self._hash.digest() if self._hash else self._value.to_bytes(self.size, "big")
        return base64.b64encode(digest).decode()


def header_of(algorithm: str) -> str:
    """From its name, as clients write that."""
    if algorithm.lower() not in ALGORITHMS:
        raise not_implemented(f"the checksum {algorithm!r}")
    return f"x-amz-checksum-{algorithm.lower()}"


def element_of(header: str) -> str:
    return f"Checksum{HEADERS[header].upper()}"


def is_of_nothing(header: str, value: str) -> bool:
    return header in HEADERS and value == str(Checksum(HEADERS[header]))


def decode(text: str, size: int) -> bytes | None:
    try:
        digest = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return digest if len(digest) == size else None


def of_parts(header: str, parts: Iterable[tuple[str, int]], *, of_whole: bool) -> str:
    """From each part's checksum and size, the checksum `of_whole`, or else of the checksums."""
    algorithm, digests = HEADERS[header], [(base64.b64decode(text), size) for text, size in parts]
    if not of_whole:
        checksum = Checksum(algorithm)
        checksum.update(b"".join(digest for digest, _ in digests))
        return f"{checksum}-{len(digests)}"
    if algorithm not in _CRCS:
        raise S3Error("InvalidRequest", "Only a CRC can cover the whole of a multipart object.")
    (width, _, combine), value = _CRCS[algorithm], 0
    for digest, size in digests:
        value = combine(value, int.from_bytes(digest, "big"), size)
    return base64.b64encode(value.to_bytes(width, "big")).decode()


def among(metadata: Mapping[str, str]) -> dict[str, str]:
    """The well-formed checksums, since any program may have stored the metadata."""
    return {name: metadata[name] for name in HEADERS if _STORED.fullmatch(metadata.get(name, ""))}


def as_headers(metadata: Mapping[str, str]) -> dict[str, str]:
    if not (found := among(metadata)):
        return {}
    is_composite = any("-" in value for value in found.values())
    return {**found, TYPE: "COMPOSITE" if is_composite else "FULL_OBJECT"}


def as_fields(metadata: Mapping[str, str]) -> list[tuple[str, str]]:
    return [(element_of(name), value) for name, value in among(metadata).items()]
