"""Documents, as stored. All are untrusted when read. See docs/formats.md.

Each kind reads all its formats. A document remembers its own, so a copy keeps its bytes.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, ClassVar

import xxhash
from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import Self

from coopmsr_s3._errors import ArgumentError, Damaged, NodeRefused
from coopmsr_s3._format.ids import PART_ID, VERSION, PartId
from coopmsr_s3._format.names import LABEL, Kind, Name

FORMAT = 3
MAX_STRIPE_SIZE = 4 << 30  # With k = 1 a stripe is one shard, and one PUT carries up to 5 GiB.
MAX_LABEL_SIZE = 4096
MAX_METADATA_SIZE = 16 << 10
MAX_DOCUMENT_SIZE = 48 << 20

_HEADER = re.compile(rb"coopmsr-([a-z]+) (\d{1,6}) ([0-9a-f]{32})\n")
Hex = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
VersionField = Annotated[str, Field(pattern=f"^(?:{VERSION})$")]
PartIdField = Annotated[str, Field(pattern=f"^{PART_ID}$")]
StripeSize = Annotated[int, Field(ge=1, le=MAX_STRIPE_SIZE)]


def checksum(content: bytes | memoryview) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def checksum_in_pieces(pieces: Iterable[bytes]) -> str:
    digest = xxhash.xxh3_128()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def is_intact(content: bytes) -> bool:
    """The checksum covers the format's number, so damage cannot pose as a newer format."""
    header = _HEADER.match(content)
    return bool(
        header and checksum(header[2] + b"\n" + content[header.end() :]) == header[3].decode()
    )


def check_metadata(metadata: Mapping[str, str] | None) -> dict[str, str]:
    pairs = dict(metadata or {})
    try:
        size = sum(len(str.encode(text)) + 1 for pair in pairs.items() for text in pair)
    except (TypeError, UnicodeEncodeError):
        raise ArgumentError("the names and values of metadata must be valid text") from None
    if size > MAX_METADATA_SIZE:
        raise ArgumentError(f"metadata has at most {MAX_METADATA_SIZE} bytes, not {size}")
    return pairs


class Document(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")
    title: ClassVar[str]
    formats: ClassVar[range]
    format: int = Field(default=FORMAT, exclude=True)
    """Stored in the first line, and not in the JSON."""

    @property
    def name(self) -> Name | str:
        raise NotImplementedError

    def dump(self) -> bytes:
        body = self.model_dump_json(exclude_defaults=True).encode() + b"\n"
        digest = checksum(b"%d\n" % self.format + body)
        return f"coopmsr-{self.title} {self.format} {digest}\n".encode() + body

    def _require_its_format(self) -> None:
        """Raise ValueError for what came with a later one."""

    @classmethod
    def load(cls, content: bytes) -> Self:
        header = _HEADER.match(content)
        if not header or header[1].decode() != cls.title:
            raise Damaged(f"has no {cls.title} header")
        body = content[header.end() :]
        if not is_intact(content):
            raise Damaged("fails its checksum")
        if (number := int(header[2])) not in cls.formats:
            raise NodeRefused(f"holds a {cls.title} of format {number}. Upgrade coopmsr")
        try:
            document = cls.model_validate_json(body).model_copy(update={"format": number})
            document._require_its_format()
        except ValueError:
            raise Damaged(f"describes an impossible {cls.title}") from None
        return document


class Label(Document):
    """Says which node of which store this is. Its format is the newest that the node may hold."""

    title = "label"
    formats = range(1, FORMAT + 1)
    store: Hex
    node: int
    k: int
    m: int
    upgraded: bool = False
    """Whether the store began before format 3."""
    pooled: bool = False
    """Whether the node may hold a layout."""
    epoch: int = Field(default=0, exclude=True)
    """Of the newest that it holds. That is stored in the layout's name, and not here."""

    @property
    def name(self) -> str:
        return LABEL

    @property
    def allows_flat_names(self) -> bool:
        return self.upgraded or self.format < 3

    def _require_its_format(self) -> None:
        if self.format < 3 and (self.upgraded or self.pooled):
            raise ValueError("this came with format 3")


class UploadRecord(Document):
    """Begins a multipart upload, and fixes what all its parts share."""

    title = "upload"
    formats = range(2, FORMAT + 1)
    key: str
    version: PartIdField
    stripe_size: StripeSize
    metadata: dict[str, str]

    @property
    def name(self) -> Name:
        return Name(self.key, PartId(self.version), Kind.UPLOAD)


class PartRecord(Document):
    """Says that a part's shards and indexes are on a quorum, under the version `stored_as`."""

    title = "part"
    formats = range(2, FORMAT + 1)
    key: str
    version: PartIdField
    stored_as: PartIdField
    size: int = Field(ge=0)
    etag: Hex
    metadata: dict[str, str]

    @property
    def name(self) -> Name:
        return Name(self.key, PartId(self.version), Kind.PART, size=self.size)
