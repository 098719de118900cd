"""The names of the S3 objects on a node. See docs/formats.md.

Nothing is ever stored under one name with two different contents, so writers need no locks and
no conditional requests, and a write that arrives late harms nothing.
"""

import base64
import re
import secrets
import time
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from coopmsr_s3._compat import StrEnum
from coopmsr_s3._errors import ArgumentError, StoreError

MAX_KEY_BYTES = 512
MAX_NODE_PREFIX = 120  # What the longest name leaves of S3's 1024 bytes.
LABEL = "coopmsr-node"
FULL_NOTE = "coopmsr-full-"
REFILL_NOTE = "coopmsr-refilling"
MANIFESTS = "manifests/"
SHARDS = "shards/"
UPLOADS = "uploads/"
PARTS = "parts/"
MAX_PARTS = 10_000

# Servers that keep objects as files allow 255 bytes between slashes. "_" sorts after "." and after
# every digit, so names list in key order whether a server sorts paths or walks directories.
_SEGMENT = 160
_SEPARATOR = "_/"
_CLOCK_SLACK = 3  # Seconds. A server gives its time to the second, and the answer then travels.
_LONGEST_KEY_WITH_ETAG = 490
_NAME = re.compile(
    r"\w+/([0-9a-v_/]+)\.([0-9a-fu][0-9a-f]{31})\.([a-z]+)"
    r"(?:-(\d{1,19})(?:-([0-9a-v]{26})(-\d{1,5})?)?)?",
    re.ASCII,
)
_UPLOAD_DIGITS = 17
_PART_DIGITS = 21


class Kind(StrEnum):
    MANIFEST = "manifest"
    TOMBSTONE = "deleted"
    # These two must sort after "manifest", and in this order: a listing that is split over pages
    # then cannot show a manifest and miss the mark that was written before it.
    SUSPECT = "suspect"
    VOID = "void"
    SHARD = "stripe"
    INDEX = "index"
    HEARTBEAT = "alive"
    UPLOAD = "begun"
    CLOSED = "closed"
    PART = "part"


_TREES = {
    **dict.fromkeys((Kind.MANIFEST, Kind.TOMBSTONE, Kind.SUSPECT, Kind.VOID), (MANIFESTS, None)),
    **dict.fromkeys((Kind.SHARD, Kind.INDEX), (SHARDS, PARTS)),
    Kind.HEARTBEAT: (SHARDS, None),
    **dict.fromkeys((Kind.UPLOAD, Kind.CLOSED, Kind.PART), (None, UPLOADS)),
}
"""Where each kind lies for a version, and for a multipart upload."""


class Name(NamedTuple):
    key: str
    version: str
    kind: Kind
    number: int | None = None
    """The size for a manifest or part, the stripe for a shard, the first stripe for an index."""
    etag: str | None = None
    """Of a manifest's object, so that a listing shows it."""

    @property
    def tree(self) -> str | None:
        return _TREES[self.kind][is_of_an_upload(self.version)]

    def __str__(self) -> str:
        text = f"{self.tree}{stem(self.key)}{self.version}.{self.kind}"
        if self.number is not None:
            text += f"-{self.number}"
        if self.etag:
            text += f"-{_digits(bytes.fromhex(self.etag[:32]))}{self.etag[32:]}"
        return text


def manifest_name(key: str, version: str, size: int, etag: str | None) -> Name:
    return Name(key, version, Kind.MANIFEST, size, etag if has_room_for_etag(key) else None)


def has_room_for_etag(key: str) -> bool:
    return len(key.encode()) <= _LONGEST_KEY_WITH_ETAG


@lru_cache(maxsize=4096)  # Every node lists the same names.
def parse_name(text: str) -> Name | None:
    """Return None for anything that the store would not have written."""
    if not (match := _NAME.fullmatch(text)):
        return None
    segments, version, kind, number, digest, part_count = match.groups()
    try:
        etag = _from_digits(digest).hex() + (part_count or "") if digest else None
        name = Name(_decode(segments), version, Kind(kind), int(number) if number else None, etag)
    except ValueError:
        return None
    is_numbered = name.kind in (Kind.MANIFEST, Kind.SHARD, Kind.INDEX, Kind.PART)
    if is_numbered != bool(number) or (etag and name.kind is not Kind.MANIFEST):
        return None
    return name if name.tree and str(name) == text else None


@lru_cache(maxsize=1024)
def stem(key: str) -> str:
    """What the names of this key, and of no other, start with."""
    return _segments(_digits(key.encode())) + "."


def stem_of_prefix(prefix: str) -> str:
    """What the names of all keys with this prefix start with. A few other keys may match too."""
    raw = prefix.encode()
    return _segments(_digits(raw)[: len(raw) * 8 // 5])


def check_key(key: str, *, is_prefix: bool = False) -> None:
    try:
        length = len(key.encode())
    except UnicodeEncodeError:
        raise ArgumentError(f"the key {key!r} is not valid UTF-8") from None
    if length > MAX_KEY_BYTES or not (key or is_prefix):
        raise ArgumentError(f"a key has 1 to {MAX_KEY_BYTES} bytes of UTF-8, not {length}")


def next_version(seen: Iterable[str], server_time: float | None = None) -> str:
    """A version above all that were seen. The clock only orders writes that could not see each
    other, and gives way to the servers' time where the two disagree.
    """
    now = time.time_ns() // 1000
    if server_time is not None and not -1 <= now / 1e6 - server_time <= _CLOCK_SLACK:
        now = int(server_time * 1e6)
    generation = max(int(max(seen, default="0")[:16], 16) + 1, now)
    if generation >> 64:
        raise StoreError("a node holds the highest possible version of this key. Use another key")
    return f"{generation:016x}{secrets.token_hex(8)}"


def new_upload(server_time: float | None) -> str:
    """An id that sorts by the time of creation. It stands where a version would, in the names of
    an upload's parts, and is followed by the part's number and then by the attempt.
    """
    return f"u{int(server_time or time.time()) & 0xFFFFFFFF:08x}{secrets.token_hex(4)}"


def is_upload_id(text: str) -> bool:
    return bool(re.fullmatch("u[0-9a-f]{16}", text))


def is_of_an_upload(version: str) -> bool:
    return version[0] == "u"


def upload_version(upload: str) -> str:
    """For the records of the upload itself, which count as its part 0."""
    return upload.ljust(32, "0")


def upload_of(version: str) -> str:
    return version[:_UPLOAD_DIGITS]


def part_prefix(upload: str, number: int) -> str:
    return f"{upload}{number:04x}"


def part_number(version: str) -> int:
    return int(version[_UPLOAD_DIGITS:_PART_DIGITS], 16)


def new_part_version(upload: str, number: int) -> str:
    return (part_prefix(upload, number) + secrets.token_hex(6))[:32]


def next_part_version(upload: str, number: int, seen: Iterable[str]) -> str:
    """For a part's record: above those that were seen."""
    attempt = max((int(version[_PART_DIGITS:][:3], 16) + 1 for version in seen), default=0)
    if attempt >> 12:
        raise ArgumentError(f"part {number} was sent {attempt} times. Start another upload")
    return f"{part_prefix(upload, number)}{attempt:03x}{secrets.token_hex(4)}"


def _digits(raw: bytes) -> str:
    return base64.b32hexencode(raw).decode().rstrip("=").lower()


def _from_digits(digits: str) -> bytes:
    return base64.b32hexdecode(digits + "=" * (-len(digits) % 8), casefold=True)


def _segments(digits: str) -> str:
    return _SEPARATOR.join(digits[at : at + _SEGMENT] for at in range(0, len(digits), _SEGMENT))


@lru_cache(maxsize=1024)
def _decode(segments: str) -> str:
    return _from_digits(segments.replace(_SEPARATOR, "")).decode()
