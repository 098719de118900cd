"""A request's line and headers, parsed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from coopmsr_gateway._protocol import checksums
from coopmsr_gateway._protocol.errors import S3Error

_SCHEME_AND_HOST = re.compile(r"^https?://[^/?]*")
_NUMBER = re.compile(r"[0-9]{1,19}")


@dataclass(frozen=True)
class Request:
    """`sent_headers` has names in lower case, and repeated values joined. `headers` also has those
    that a presigned URL carries in its query.
    """

    method: str
    raw_path: str
    path: str
    query: dict[str, str]
    sent_headers: dict[str, str]
    headers: dict[str, str]

    @property
    def bucket(self) -> str:
        return self.path[1:].partition("/")[0]

    @property
    def key(self) -> str:
        return self.path[1:].partition("/")[2]

    def number(self, parameter: str, default: int) -> int:
        text = self.query.get(parameter)
        return parse_number(text, parameter) if text else default


def parse_request(method: str, target: str, fields: Iterable[tuple[bytes, bytes]]) -> Request:
    raw_path, _, raw_query = _SCHEME_AND_HOST.sub("", target).partition("?")
    if not raw_path.startswith("/"):
        raise S3Error("InvalidURI", "The path must start with a slash.")
    query: dict[str, str] = {}
    for pair in filter(None, raw_query.split("&")):
        name, value = map(unquote_plus, pair.partition("=")[::2])
        if name in query:
            raise S3Error("InvalidArgument", f"The parameter {name!r} is given twice.")
        query[name] = value
    sent = _join_headers(fields)
    return Request(method, raw_path, _unquote(raw_path), query, sent, sent | _headers_in(query))


def unquote_plus(text: str) -> str:
    """For a query or a copy's source, where a space may be written as `+`."""
    return _unquote(text.replace("+", " "))


def _unquote(text: str) -> str:
    try:
        return unquote_to_bytes(text.encode(errors="surrogateescape")).decode()
    except UnicodeError:
        raise S3Error("InvalidURI", "The address is not UTF-8.") from None


def parse_number(text: str, name: str) -> int:
    if not _NUMBER.fullmatch(text):
        raise S3Error("InvalidArgument", f"{name} must be a whole number that is not negative.")
    return int(text)


def _headers_in(query: dict[str, str]) -> dict[str, str]:
    """AWS's JavaScript SDK presigns with the checksum of the body that it has, which is none."""
    found = {name.lower(): query[name] for name in query if name.lower().startswith("x-amz-")}
    return {name: v for name, v in found.items() if not checksums.is_of_nothing(name, v)}


def _join_headers(fields: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for raw_name, raw_value in fields:
        name = raw_name.decode("latin-1").lower()
        value = raw_value.strip(b" \t").decode(errors="surrogateescape")
        headers[name] = f"{headers[name]},{value}" if name in headers else value
    return headers
