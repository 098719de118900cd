"""Labels and manifests, as stored. Both are untrusted when read. See docs/formats.md.

Each older format is a subclass, so a document that is copied to another node keeps its bytes.
"""

import re
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import xxhash
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from typing_extensions import Self

from coopmsr import Code
from coopmsr_s3._errors import Damaged, NodeRefused
from coopmsr_s3._format.names import Kind, Name

FORMAT = 2
MAX_STRIPE_SIZE = 4 << 30  # With k = 1 a stripe is one shard, and one PUT carries up to 5 GiB.
MAX_LABEL_SIZE = 4096
MAX_MANIFEST_SIZE = 48 << 20
MAX_SHARDS = 1_000_000  # Of one object. The manifest then stays within its limit for any shape.

_HEADER = re.compile(rb"coopmsr-([a-z]+) (\d{1,6}) ([0-9a-f]{32})\n")
_Hex = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]


def checksum(content: bytes | memoryview) -> str:
    return xxhash.xxh3_128_hexdigest(content)


class _Document(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")
    title: ClassVar[str]
    format: ClassVar[int] = FORMAT

    def dump(self) -> bytes:
        body = self.model_dump_json().encode() + b"\n"
        digest = checksum(b"%d\n" % self.format + body)
        return f"coopmsr-{self.title} {self.format} {digest}\n".encode() + body

    @classmethod
    def of_format(cls, number: int) -> type[Self]:
        for model in (cls, *cls.__subclasses__()):
            if model.format == number:
                return model
        raise NodeRefused(f"holds a {cls.title} of format {number}. Upgrade coopmsr")

    @classmethod
    def load(cls, content: bytes) -> Self:
        header = _HEADER.match(content)
        if not header or header[1].decode() != cls.title:
            raise Damaged(f"is not a {cls.title}")
        body = content[header.end() :]
        # The checksum covers the format's number, so damage cannot pose as a newer format.
        if checksum(header[2] + b"\n" + body) != header[3].decode():
            raise Damaged("fails its checksum")
        try:
            return cls.of_format(int(header[2])).model_validate_json(body)
        except ValidationError:
            raise Damaged(f"describes an impossible {cls.title}") from None


class Label(_Document):
    """Says which node of which store this is. Its format is the newest that the node may hold."""

    title = "label"
    store: _Hex
    node: int
    k: int
    m: int


class _Label1(Label):
    format = 1


@dataclass(frozen=True)
class Stripe:
    """All that is needed to read, verify or rebuild the shards of one stripe."""

    name: Name
    code: Code
    size: int
    checksums: tuple[str, ...]

    @property
    def shard_size(self) -> int:
        return self.code.shard_size(self.size)

    def __str__(self) -> str:
        return f"stripe {self.name.number} of {self.name.key!r}"


Construction = Literal["paper", "cover", "compact", "rs", "mesh"]


class Manifest(_Document):
    """Describes one version of an object. `checksums` runs through stripes, then nodes."""

    title = "manifest"
    key: str
    version: _Hex
    size: int = Field(ge=0)
    k: int = Field(ge=1, le=255)
    m: int = Field(ge=1, le=255)
    stripe_size: int = Field(ge=1, le=MAX_STRIPE_SIZE)
    constructions: list[Construction] = Field(max_length=MAX_SHARDS, fail_fast=True)
    checksums: list[_Hex] = Field(max_length=MAX_SHARDS, fail_fast=True)

    @model_validator(mode="after")
    def _require_consistency(self) -> Self:
        stripes = -(-self.size // self.stripe_size)
        if (len(self.constructions), len(self.checksums)) != (stripes, stripes * (self.k + self.m)):
            raise ValueError("the lists do not match the size")
        for construction in set(self.constructions):
            Code(self.k, self.m, construction=construction)
        return self

    @property
    def name(self) -> Name:
        return Name(self.key, self.version, Kind.MANIFEST, self.size)

    def stripe(self, index: int) -> Stripe:
        n = self.k + self.m
        return Stripe(
            Name(self.key, self.version, Kind.SHARD, index),
            Code(self.k, self.m, construction=self.constructions[index]),
            min(self.stripe_size, self.size - index * self.stripe_size),
            tuple(self.checksums[index * n : (index + 1) * n]),
        )


class _Manifest1(Manifest):
    format = 1

    @model_validator(mode="after")
    def _refuse_later_codes(self) -> Self:
        if "mesh" in self.constructions:
            raise ValueError("mesh came with format 2")
        return self
