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

# Servers that keep objects as files allow 255 bytes between slashes. "_" sorts after "." and after
# every digit, so names list in key order whether a server sorts paths or walks directories.
_SEGMENT = 160
_SEPARATOR = "_/"
_CLOCK_SLACK = 3  # Seconds. A server gives its time to the second, and the answer then travels.
_NAME = re.compile(r"\w+/([0-9a-v_/]+)\.([0-9a-f]{32})\.([a-z]+)(?:-(\d{1,19}))?", re.ASCII)


class Kind(StrEnum):
    MANIFEST = "manifest"
    TOMBSTONE = "deleted"
    # These two must sort after "manifest", and in this order: a listing that is split over pages
    # then cannot show a manifest and miss the mark that was written before it.
    SUSPECT = "suspect"
    VOID = "void"
    SHARD = "stripe"
    HEARTBEAT = "alive"


class Name(NamedTuple):
    key: str
    version: str
    kind: Kind
    number: int | None = None
    """The object's size for a manifest, and the stripe's index for a shard."""

    def __str__(self) -> str:
        tree = SHARDS if self.kind in (Kind.SHARD, Kind.HEARTBEAT) else MANIFESTS
        number = "" if self.number is None else f"-{self.number}"
        return f"{tree}{stem(self.key)}{self.version}.{self.kind}{number}"


@lru_cache(maxsize=4096)  # Every node lists the same names.
def parse_name(text: str) -> Name | None:
    """Return None for anything that the store would not have written."""
    if not (match := _NAME.fullmatch(text)):
        return None
    try:
        name = Name(_decode(match[1]), match[2], Kind(match[3]), match[4] and int(match[4]))  # type: ignore[arg-type]
    except ValueError:
        return None
    numbered = name.kind in (Kind.MANIFEST, Kind.SHARD)
    return name if numbered == (name.number is not None) and str(name) == text else None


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


def _digits(raw: bytes) -> str:
    return base64.b32hexencode(raw).decode().rstrip("=").lower()


def _segments(digits: str) -> str:
    return _SEPARATOR.join(digits[at : at + _SEGMENT] for at in range(0, len(digits), _SEGMENT))


@lru_cache(maxsize=1024)
def _decode(segments: str) -> str:
    digits = segments.replace(_SEPARATOR, "")
    return base64.b32hexdecode(digits + "=" * (-len(digits) % 8), casefold=True).decode()
