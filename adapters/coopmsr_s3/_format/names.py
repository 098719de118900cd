"""The names of the S3 objects on a node. See docs/formats.md.

Nothing is ever stored under one name with two different contents, so writers need no locks and
no conditional requests, and a write that arrives late harms nothing.
"""

import base64
import re
from functools import lru_cache
from typing import NamedTuple

from coopmsr_s3._compat import StrEnum
from coopmsr_s3._errors import ArgumentError
from coopmsr_s3._format.ids import (
    BALLOT,
    PART_ID,
    VERSION,
    Ballot,
    PartId,
    WriteId,
    is_flat,
    write_id,
)

MAX_KEY_BYTES = 512
MAX_NODE_PREFIX = 120  # What the longest name leaves of S3's 1024 bytes.
LABEL = "coopmsr-node"
FULL_NOTE = "coopmsr-full-"
REFILL_NOTE = "coopmsr-refilling"
BALLOTS = "coopmsr-ballot-"
MANIFESTS = "manifests/"
SHARDS = "shards/"
UPLOADS = "uploads/"
PARTS = "parts/"
TREES = (MANIFESTS, SHARDS, PARTS, UPLOADS)
FOLDER = "d/"
"""Follows a key's stem. Some servers read a whole folder to list any prefix in it."""
MAX_PARTS = 10_000

# Servers that keep objects as files allow 255 bytes between slashes. "_" sorts after "." and after
# every digit, so names list in key order whether a server sorts paths or walks directories.
_SEGMENT = 160
_SEPARATOR = "_/"
_LONGEST_KEY_WITH_SUMMARY = 480
_LONGEST_FLAT_KEY_WITH_SUMMARY = 490
_NAME = re.compile(
    rf"\w+/([0-9a-v_/]+)\.(?:{FOLDER})?({VERSION}|{PART_ID})\.([a-z]+)"
    r"(?:-(\d{1,19})(?:-t(\d{1,11}))?(?:-([0-9a-v]{26})(-\d{1,5})?)?)?"
    rf"(?:-b({BALLOT}))?",
    re.ASCII,
)


class Kind(StrEnum):
    MANIFEST = "manifest"
    TOMBSTONE = "deleted"
    OFFER = "offer"
    PROMISE = "promise"
    # These three must sort after the commits, and in this order: a listing that is split over
    # pages then cannot show a commit and miss the mark that was written before it.
    SUSPECT = "suspect"
    SWEPT = "swept"
    VOID = "void"
    SHARD = "stripe"
    INDEX = "index"
    HEARTBEAT = "alive"
    UPLOAD = "begun"
    CLOSED = "closed"
    DISCARDED = "discarded"  # It sorts after "begun", for the same reason.
    PART = "part"


_TREES = {
    **dict.fromkeys((Kind.MANIFEST, Kind.TOMBSTONE), (MANIFESTS, None)),
    **dict.fromkeys((Kind.OFFER, Kind.PROMISE), (MANIFESTS, None)),
    **dict.fromkeys((Kind.SUSPECT, Kind.SWEPT, Kind.VOID), (MANIFESTS, None)),
    **dict.fromkeys((Kind.SHARD, Kind.INDEX), (SHARDS, PARTS)),
    Kind.HEARTBEAT: (SHARDS, None),
    **dict.fromkeys((Kind.UPLOAD, Kind.CLOSED, Kind.DISCARDED, Kind.PART), (None, UPLOADS)),
}
"""Where each kind lies for a version, and for a multipart upload."""


class Name(NamedTuple):
    key: str
    id: WriteId
    kind: Kind
    stripe: int | None = None
    """A shard's, or the first that an index describes."""
    size: int | None = None
    """Of a manifest's object, or of a part."""
    etag: str | None = None
    modified: int | None = None
    """With `etag`, a manifest's *summary*, which spares a listing from reading it."""
    ballot: Ballot | None = None
    """Of a promise or an offer."""

    @property
    def tree(self) -> str | None:
        return _TREES[self.kind][isinstance(self.id, PartId)]

    def __str__(self) -> str:
        text = f"{self.tree}{stem(self.key)}{in_its_place(self.id)}.{self.kind}"
        for number in (self.stripe, self.size):
            if number is not None:
                text += f"-{number}"
        if self.modified is not None:
            text += f"-t{self.modified}"
        if self.etag:
            text += f"-{_digits(bytes.fromhex(self.etag[:32]))}{self.etag[32:]}"
        if self.ballot:
            text += f"-b{self.ballot}"
        return text


def has_room_for_summary(name: Name) -> bool:
    longest = _LONGEST_FLAT_KEY_WITH_SUMMARY if is_flat(name.id) else _LONGEST_KEY_WITH_SUMMARY
    return len(name.key.encode()) <= longest


def in_its_place(id: str) -> str:
    """What follows the key's stem in the names of this id."""
    return id if is_flat(id) else FOLDER + id


@lru_cache(maxsize=4096)  # Every node lists the same names.
def parse_name(text: str) -> Name | None:
    """Return None for anything that the store would not have written."""
    if not (match := _NAME.fullmatch(text)):
        return None
    segments, id, kind, number, seconds, digest, part_count, ballot = match.groups()
    try:
        name = Name(_decode(segments), write_id(id), Kind(kind))
        if name.kind in (Kind.SHARD, Kind.INDEX):
            name = name._replace(stripe=int(number))
        elif name.kind in (Kind.MANIFEST, Kind.PART):
            name = name._replace(size=int(number))
        elif name.kind in (Kind.OFFER, Kind.PROMISE):
            name = name._replace(ballot=Ballot(ballot or ""))
        if name.kind is Kind.MANIFEST and seconds:
            name = name._replace(modified=int(seconds))
        if name.kind is Kind.MANIFEST and digest:
            name = name._replace(etag=_from_digits(digest).hex() + (part_count or ""))
    except (TypeError, ValueError):
        return None
    return name if name.tree and name.ballot != "" and str(name) == text else None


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


def _digits(raw: bytes) -> str:
    return base64.b32hexencode(raw).decode().rstrip("=").lower()


def _from_digits(digits: str) -> bytes:
    return base64.b32hexdecode(digits + "=" * (-len(digits) % 8), casefold=True)


def _segments(digits: str) -> str:
    return _SEPARATOR.join(digits[at : at + _SEGMENT] for at in range(0, len(digits), _SEGMENT))


@lru_cache(maxsize=1024)
def _decode(segments: str) -> str:
    return _from_digits(segments.replace(_SEPARATOR, "")).decode()
