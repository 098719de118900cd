"""The headers that are stored with an object, under their own names."""

import re
from collections.abc import Mapping

from coopmsr_gateway._protocol import encoded_words
from coopmsr_gateway._protocol.errors import S3Error

MAX_USER_METADATA = 2048
USER_PREFIX = "x-amz-meta-"
STANDARD = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)

_MAX_SIZE = 8 << 10
_TOKEN = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f]")
_NOT_UTF8 = re.compile("[\ud800-\udfff]")


def from_headers(headers: Mapping[str, str]) -> dict[str, str]:
    found = {name: _as_text(name, value) for name, value in headers.items() if is_kept(name)}
    if "aws-chunked" in found.get("content-encoding", ""):  # That was only how it travelled.
        codings = [c.strip() for c in found.pop("content-encoding").split(",")]
        if rest := [coding for coding in codings if coding != "aws-chunked"]:
            found["content-encoding"] = ", ".join(rest)
    for name, value in found.items():
        if _NOT_UTF8.search(value) or not _TOKEN.fullmatch(name):
            raise S3Error("InvalidArgument", f"{name!r} must be a header, with a value in UTF-8.")
    sizes = {name: len((name.removeprefix(USER_PREFIX) + found[name]).encode()) for name in found}
    if sum(sizes[name] for name in sizes if name not in STANDARD) > MAX_USER_METADATA:
        raise S3Error("MetadataTooLarge", f"Metadata has at most {MAX_USER_METADATA} bytes.")
    if sum(sizes.values()) > _MAX_SIZE:
        raise S3Error("RequestHeaderSectionTooLarge", f"At most {_MAX_SIZE} bytes are stored.")
    return found


def to_headers(metadata: Mapping[str, str]) -> dict[str, str]:
    """Any program may have stored these, so only what is safe in a header goes into one."""
    return {
        name.title() if name in STANDARD else name: _as_header(name, value)
        for name, value in metadata.items()
        if is_kept(name) and _TOKEN.fullmatch(name)
    }


def is_kept(name: str) -> bool:
    return name in STANDARD or name.startswith(USER_PREFIX)


def _as_text(name: str, value: str) -> str:
    if name in STANDARD:
        return value
    if _NOT_UTF8.search(value):
        value = value.encode(errors="surrogateescape").decode("latin-1")
    return encoded_words.decode(value)


def _as_header(name: str, text: str) -> str:
    """A standard header has its own syntax, in which a browser would not expect an encoded word."""
    survives = name in STANDARD or (text.isascii() and text == text.strip())
    return text if survives and not _CONTROL.search(text) else encoded_words.encode(text)
