"""What tells one write of a key from another. Each is text, and sorts as its writes do.

An id also tells where its names lie. Those of formats 1 and 2 are *flat*, and those of format 3 are
in a folder of their key's.
"""

import re
import secrets
from collections.abc import Iterable

from typing_extensions import Self

from coopmsr_s3._errors import ArgumentError, StoreError

VERSION = "[0-9a-f]{32}(?:[0-9a-f]{2})?"
UPLOAD_ID = "[uv][0-9a-f]{16}"
PART_ID = UPLOAD_ID + "[0-9a-f]{15}"


class Version(str):
    """Of an object or a deletion: 16 hex digits of generation, and the rest at random."""

    __slots__ = ()

    @classmethod
    def above(cls, seen: Iterable[str], now: float, *, flat: bool = False) -> Self:
        """The clock only orders writes that could not see each other."""
        generation = max(cls(max(seen, default="0")).generation + 1, int(now * 1e6))
        if generation >> 64:
            raise StoreError(
                "a node holds the highest possible version of this key. Use another key"
            )
        return cls(f"{generation:016x}{secrets.token_hex(8 if flat else 9)}")

    @property
    def generation(self) -> int:
        return int(self[:16], 16)


class UploadId(str):
    """Of a multipart upload: a letter, 8 hex digits of time, and 8 at random."""

    __slots__ = ()

    @classmethod
    def new(cls, now: float) -> Self:
        return cls(f"v{int(now) & 0xFFFFFFFF:08x}{secrets.token_hex(4)}")

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return cls(text) if re.fullmatch(UPLOAD_ID, text) else None

    @property
    def own(self) -> "PartId":
        """For the records of the upload itself, which count as its part 0."""
        return PartId(self.ljust(32, "0"))

    def part_prefix(self, number: int) -> str:
        return f"{self}{number:04x}"

    def new_part(self, number: int) -> "PartId":
        """For a part's shards."""
        return PartId((self.part_prefix(number) + secrets.token_hex(6))[:32])

    def next_attempt(self, number: int, seen: Iterable[str]) -> "PartId":
        """For a part's record: above those that were seen."""
        attempt = max((PartId(earlier).attempt + 1 for earlier in seen), default=0)
        if attempt >> 12:
            raise ArgumentError(f"part {number} was sent {attempt} times. Start another upload")
        return PartId(f"{self.part_prefix(number)}{attempt:03x}{secrets.token_hex(4)}")


class PartId(str):
    """Of one sending of a part: its upload's id, 4 hex digits of number, and 11 more."""

    __slots__ = ()

    @property
    def upload(self) -> UploadId:
        return UploadId(self[:17])

    @property
    def number(self) -> int:
        return int(self[17:21], 16)

    @property
    def attempt(self) -> int:
        return int(self[21:24], 16)


WriteId = Version | PartId


def write_id(text: str) -> WriteId:
    return PartId(text) if text[0] > "f" else Version(text)


def is_flat(id: str) -> bool:
    """For a whole version, or any start of a part's id."""
    return id[0] == "u" if id[0] > "f" else len(id) == 32
