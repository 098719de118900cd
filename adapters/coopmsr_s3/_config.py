"""The config file. It holds no secret, so it may travel to workers and appear in errors."""

import codecs
import difflib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from typing_extensions import Self

from coopmsr import Code
from coopmsr_s3._compat import tomllib
from coopmsr_s3._errors import ConfigError
from coopmsr_s3._format.documents import MAX_STRIPE_SIZE
from coopmsr_s3._format.layouts import MAX_NODES
from coopmsr_s3._format.manifests import Construction
from coopmsr_s3._format.names import MAX_NODE_PREFIX
from coopmsr_s3._sizes import parse_size

_PLACING = {"capacity", "zone"}
_MAX_FILE_SIZE = 1 << 20
_DEFAULT_PORTS = {"http": 80, "https": 443}


def _from_text(convert: Callable[[str], object]) -> BeforeValidator:
    return BeforeValidator(lambda value: convert(value) if isinstance(value, str) else value)


def _number(text: str) -> object:
    """People put numbers in quotes. Other text passes on, to be refused by its type."""
    if not re.fullmatch(r"\s*[0-9]{1,9}(\.[0-9]{1,9})?\s*", text):
        return text
    return float(text) if "." in text else int(text)


_Size = Annotated[int, _from_text(parse_size)]
_Count = Annotated[int, _from_text(_number)]
_Seconds = Annotated[float, _from_text(_number)]
_Construction = Annotated[Literal["auto", Construction], _from_text(lambda t: t.strip().lower())]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(str(key).lower(), cls.model_fields, n=1)
                known = ", ".join(sorted(cls.model_fields, key=_PLACING.__contains__))
                hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {known}"
                raise ValueError(f"unknown key {key!r}. {hint}")
        return table


class CodeTable(_Table):
    k: _Count = Field(ge=1)
    m: _Count = Field(ge=1)
    construction: _Construction = "auto"
    stripe_size: _Size = Field(default=256 << 20, ge=4096, le=MAX_STRIPE_SIZE)
    request_cost: _Size = Field(default=256 << 10, ge=0)
    min_symbol: _Size | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _require_one_rule(self) -> Self:
        if self.min_symbol and "request_cost" in self.model_fields_set:
            raise ValueError("min_symbol and request_cost are two rules for auto. Remove one")
        return self

    @model_validator(mode="after")
    def _require_a_possible_shape(self) -> Self:
        code = self.for_size(self.stripe_size)
        if code.shard_size(self.stripe_size) > MAX_STRIPE_SIZE:
            raise ValueError("a padded shard would pass 4 GiB. Lower stripe_size")
        return self

    def for_size(self, size: int) -> Code:
        if self.construction != "auto":
            return Code(self.k, self.m, construction=self.construction)
        if self.min_symbol:
            return Code.auto(self.k, self.m, size, min_symbol=self.min_symbol)
        return Code.auto(self.k, self.m, size, request_cost=self.request_cost)


class NetworkTable(_Table):
    timeout: _Seconds = Field(default=15, gt=0, le=3600)
    attempts: _Count = Field(default=6, ge=1, le=100)
    connections: _Count = Field(default=8, ge=1, le=256)


class _NodeTable(_Table):
    capacity: _Size | None = Field(default=None, ge=1 << 20, lt=1 << 63)
    zone: str | None = Field(default=None, pattern=r"^[^\x00-\x1f\x7f]{1,64}$")

    def reaches_as(self, other: "_NodeTable") -> bool:
        """Whether the two differ in nothing that a request depends on."""
        return self.model_dump(exclude=_PLACING) == other.model_dump(exclude=_PLACING)


class LeftTable(_NodeTable):
    """It only keeps a node's number."""

    left: Literal[True]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        """Those that it had before may stay."""
        if isinstance(table, dict) and table.get("left") is not True:
            raise ValueError("write `left = true` for a node that has left, and else no `left`")
        return {"left": True}

    @property
    def location(self) -> str:
        return "left"


class FolderTable(_NodeTable):
    path: str
    """Absolute. Working that out touches no node's disk, which might hang."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_the_keys_of_a_bucket(cls, table: Any) -> Any:
        if both := [key for key in table if key in _keys_of_a_bucket()]:
            raise ValueError(f"a node with a `path` is a folder, and has no `{both[0]}`")
        return {key: os.fspath(v) if isinstance(v, os.PathLike) else v for key, v in table.items()}

    @field_validator("path")
    @classmethod
    def _make_absolute(cls, path: str, info: ValidationInfo) -> str:
        if re.match(r"\w+://", path):  # Not echoed: it may hold a secret.
            raise ValueError("is a URL. A bucket has `endpoint` and `bucket` in place of `path`")
        if not path or re.search(r"[\x00-\x1f]", path):
            raise ValueError(f"{path!r} is not a folder's path")
        try:
            os.fsencode(path)
        except UnicodeEncodeError:
            raise ValueError(
                f"{path!a} cannot be written in this locale. Use a UTF-8 one"
            ) from None
        if (path := os.path.expanduser(path)).startswith("~"):
            raise ValueError(f"{path!r} names an unknown user. For a folder, put ./ before it")
        return os.path.abspath(os.path.join(info.context or "", re.sub("^/+", "/", path)))

    @property
    def location(self) -> str:
        return self.path


class BucketTable(_NodeTable):
    endpoint: str
    bucket: str
    prefix: str = ""
    region: str | None = Field(default=None, pattern=r"^[A-Za-z0-9-]+$")
    profile: str | None = Field(default=None, min_length=1)

    @field_validator("endpoint")
    @classmethod
    def _normalise_endpoint(cls, endpoint: str) -> str:
        if "@" in endpoint or "?" in endpoint:  # Not echoed: either part may hold a secret.
            raise ValueError("must hold no user, password or query. Use a profile for credentials")
        url = urlsplit(endpoint)
        if url.scheme not in _DEFAULT_PORTS or not url.hostname:
            raise ValueError(f"{endpoint!r} must start with http:// or https:// and name a host")
        if re.search(r"[^!-~]|#", endpoint):
            raise ValueError(f"{endpoint!r} holds a character that an endpoint cannot")
        host = url.netloc.lower()
        if url.port == _DEFAULT_PORTS[url.scheme]:
            host = host.rpartition(":")[0]
        return f"{url.scheme}://{host}{url.path.rstrip('/')}"

    @field_validator("bucket")
    @classmethod
    def _require_a_bare_bucket(cls, bucket: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,254}", bucket, re.ASCII):
            raise ValueError(f"{bucket!r} is not a bucket's name. A path belongs in `prefix`")
        return bucket

    @field_validator("prefix")
    @classmethod
    def _normalise_prefix(cls, prefix: str) -> str:
        parts = [part for part in prefix.split("/") if part]
        if not all(re.fullmatch(r"[\w.=-]+", part, re.ASCII) and part.strip(".") for part in parts):
            raise ValueError(f"{prefix!r} may hold only ASCII letters, digits and . _ - = /")
        prefix = "".join(f"{part}/" for part in parts)
        if len(prefix) > MAX_NODE_PREFIX:
            raise ValueError(f"is longer than {MAX_NODE_PREFIX} characters")
        return prefix

    @property
    def location(self) -> str:
        return f"{self.endpoint}/{self.bucket}/{self.prefix}".rstrip("/")


def _keys_of_a_bucket() -> set[str]:
    return BucketTable.model_fields.keys() - _PLACING


def _kind_of_node(table: Any) -> str:
    """A table with neither key gets the hints of the kind that it is nearest to."""
    if not isinstance(table, dict):
        if isinstance(table, LeftTable):
            return "left"
        return "folder" if isinstance(table, FolderTable) else "bucket"
    keys = [str(key).lower() for key in table]
    if "left" in keys:
        return "left"
    is_bucket = difflib.get_close_matches("endpoint", keys) or _keys_of_a_bucket() & set(keys)
    return "bucket" if is_bucket and "path" not in keys else "folder"


NodeTable = Annotated[
    Annotated[BucketTable, Tag("bucket")]
    | Annotated[FolderTable, Tag("folder")]
    | Annotated[LeftTable, Tag("left")],
    Discriminator(_kind_of_node),
]


class Config(_Table):
    code: CodeTable
    network: NetworkTable = NetworkTable()
    node: list[NodeTable] = Field(max_length=MAX_NODES)

    @model_validator(mode="after")
    def _require_each_node_once(self) -> Self:
        if len(self.node) < self.n:
            raise ValueError(
                f"k + m = {self.n} needs {self.n} [[node]] tables, and there are {len(self.node)}"
            )
        numbers: dict[str, int] = {}
        for number, node in enumerate(self.node):
            first = numbers.setdefault(node.location, number)
            if first != number and not isinstance(node, LeftTable):
                raise ValueError(
                    f"{node.location} is listed twice, as node {first} and node {number}"
                )
        for inner, node in enumerate(self.node):
            for parent in Path(node.path).parents if isinstance(node, FolderTable) else ():
                if (outer := numbers.get(str(parent))) is not None:
                    raise ValueError(f"the folder of node {inner} is inside that of node {outer}")
        return self

    @property
    def n(self) -> int:
        return self.code.k + self.code.m

    @property
    def is_a_pool(self) -> bool:
        """Or is about to be one."""
        return len(self.node) > self.n

    @property
    def write_quorum(self) -> int:
        """Above k, so a write survives one more loss. Above m, so any k nodes have seen it."""
        return max(self.code.k, self.code.m) + 1

    @property
    def may_miss_a_write(self) -> int:
        """The most nodes that an acknowledged write can have missed."""
        return self.n - self.write_quorum


def load_config(path: str | os.PathLike[str]) -> Config:
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_FILE_SIZE + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}") from None
    if len(content) > _MAX_FILE_SIZE:
        raise ConfigError(f"{path} is too large to be a config")
    try:
        tables = tomllib.loads(_decode(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(
            f'{path} is not valid TOML: {error}. Text and sizes take plain quotes, as in "256MiB"'
        ) from None
    return parse_config(tables, str(path), os.path.dirname(os.path.realpath(path)))


def parse_config(tables: dict[str, Any], source: str = "config", folder: str = "") -> Config:
    """Relative paths start from `folder`, or else from the working directory."""
    try:
        return Config.model_validate(tables, context=folder)
    except ValidationError as error:
        faults = (
            _place(fault["loc"]) + fault["msg"].removeprefix("Value error, ")
            for fault in error.errors()
        )
        raise ConfigError(f"{source}: " + "; ".join(faults)) from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:  # TOML starts with ASCII, so this is UTF-16 with no mark.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    return re.sub(r"\r+\n?", "\n", content.decode(encoding).lstrip("\ufeff"))


def _place(path: tuple[int | str, ...]) -> str:
    match path:
        case ("node", int(index), _, *keys):
            table = f"node {index} ([[node]] table {index + 1} in the file)"
        case ("node", *keys):
            table = "[[node]]"
        case (name, *keys):
            table = f"[{name}]"
        case _:
            return ""
    return " ".join([table, *map(str, keys)]) + ": "
