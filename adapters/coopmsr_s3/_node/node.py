"""One node: the few S3 requests that the store makes, each with retries."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple, TypeVar

from urllib3 import BaseHTTPResponse

from coopmsr_s3._config import Config
from coopmsr_s3._errors import Absent, Damaged
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.buffers import BufferReader
from coopmsr_s3._node.connection import Connection, Connections
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.retry import BadResponse, Refusal, Retrier
from coopmsr_s3._node.threads import Pool

R = TypeVar("R")
Range = tuple[int, int]

_CHUNK = 1 << 20
_CONTENT_RANGE = re.compile(r"bytes (\d{1,20})-(\d{1,20})/(\d{1,20}|\*)")
_ERROR_CODE = re.compile(rb"<Code>(\w+)</Code>")


class RangeIgnored(Exception):
    """The server answers a range with the whole object. Nothing of it was read."""


class ListedObject(NamedTuple):
    path: str
    size: int
    etag: str
    modified: datetime
    age: float
    """Seconds, by the node's own clock."""


class Page(NamedTuple):
    objects: list[ListedObject]
    next_token: str | None


class Node:
    """Every method may raise NodeFailure. Work for a node runs on that node's own `pool`,
    so one that hangs cannot take threads from the others.
    """

    def __init__(self, index: int, config: Config, connections: Connections) -> None:
        self.index = index
        self.connections = config.network.connections
        self.pool = Pool(self.connections)
        self.honours_ranges: bool | None = None
        self._table = config.node[index]
        self._connections = connections
        self._closed = threading.Event()
        self.reads = Retrier(config.network.attempts, self._closed, rests_on_refusal=False)
        self.writes = Retrier(config.network.attempts, self._closed, rests_on_refusal=True)

    def __str__(self) -> str:
        return f"node {self.index} ({self._table.location})"

    def close(self) -> None:
        self._closed.set()
        self.pool.close()

    def create_bucket(self) -> None:
        def request() -> None:
            client = self._connection.client
            region = client.meta.region_name
            place = {"CreateBucketConfiguration": {"LocationConstraint": region}}
            errors = client.exceptions
            with suppress(errors.BucketAlreadyOwnedByYou, errors.BucketAlreadyExists):
                client.create_bucket(
                    Bucket=self._table.bucket, **({} if region == "us-east-1" else place)
                )

        self.writes.run(request, "")

    def write(self, name: Name | str, content: bytes | memoryview = b"") -> None:
        def request() -> None:
            with closing(BufferReader(content)) as body:
                self._connection.client.put_object(
                    **self._address(name), Body=body, ContentLength=len(content)
                )

        self.writes.run(request, str(name))

    def delete(self, name: Name | str) -> None:
        with suppress(Absent):
            self.writes.run(
                lambda: self._connection.client.delete_object(**self._address(name)), str(name)
            )

    def list_page(self, prefix: str, token: str | None) -> Page:
        def request() -> Page:
            answer = self._connection.client.list_objects_v2(
                Bucket=self._table.bucket,
                Prefix=self._table.prefix + prefix,
                **({"ContinuationToken": token} if token else {}),
            )
            try:
                return _page(answer, len(self._table.prefix), token)
            except (KeyError, TypeError, ValueError):
                raise BadResponse("sent an incomplete listing") from None

        return self.reads.run(request, prefix)

    def read_document(self, name: Name | str, limit: int) -> bytes:
        def read(response: BaseHTTPResponse) -> bytes:
            declared = _content_length(response)
            if (declared or 0) > limit or len(content := response.read(limit + 1)) > limit:
                raise Damaged(f"is larger than the limit of {limit} bytes")
            if declared not in (None, len(content)):
                raise BadResponse("cut a response short")
            return content

        return self._get(name, None, read, Meter())

    def read_shard(
        self,
        name: Name,
        size: int,
        ranges: Sequence[Range],
        into: memoryview,
        meter: Meter,
        *,
        whole: bool = False,
    ) -> None:
        """Fill `into` with these ranges of a shard of `size` bytes, in one GET that spans them,
        or that asks for the `whole` shard.
        """
        first, end = (0, size) if whole else (ranges[0][0], sum(ranges[-1]))
        byte_range = None if end - first == size else f"bytes={first}-{end - 1}"
        if byte_range and self.honours_ranges is False:
            raise RangeIgnored

        def read(response: BaseHTTPResponse) -> None:
            if byte_range:
                self._check_range(response, first, end, size)
            elif (length := _content_length(response)) is not None:
                _check_size(length, size)
            _copy_ranges(response, first, end, ranges, into, meter)

        self._get(name, byte_range, read, meter)

    @property
    def _connection(self) -> Connection:
        return self._connections.to(self._table)

    def _address(self, name: Name | str) -> dict[str, str]:
        return {"Bucket": self._table.bucket, "Key": f"{self._table.prefix}{name}"}

    def _get(
        self,
        name: Name | str,
        byte_range: str | None,
        read: Callable[[BaseHTTPResponse], R],
        meter: Meter,
    ) -> R:
        path = f"{self._table.prefix}{name}"

        def request() -> R:
            meter.count_request()
            with _released(self._connection.get(self._table.bucket, path, byte_range)) as response:
                if response.status == 416:
                    raise Damaged("is too short")
                if response.status not in (200, 206):
                    code = _ERROR_CODE.search(response.read(4096))
                    raise Refusal(response.status, code[1].decode() if code else "")
                return read(response)

        return self.reads.run(request, path)

    def _check_range(self, response: BaseHTTPResponse, first: int, end: int, size: int) -> None:
        # The status says little: rclone sends a range as 200.
        sent = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        if sent and sent[3] != "*":
            _check_size(int(sent[3]), size)
        span = (int(sent[1]), int(sent[2]) + 1) if sent else (0, size)
        if span == (0, size):
            self.honours_ranges = False
            raise RangeIgnored
        if span != (first, end):
            raise BadResponse("sent another range than the one asked for")
        if self.honours_ranges is None:
            self.honours_ranges = True


@contextmanager
def _released(response: BaseHTTPResponse) -> Iterator[BaseHTTPResponse]:
    try:
        yield response
    except BaseException:
        response.close()  # With a body unread, the connection cannot serve another request.
        raise
    finally:
        response.release_conn()


def _content_length(response: BaseHTTPResponse) -> int | None:
    text = response.headers.get("Content-Length", "")
    return int(text) if text.isdecimal() and len(text) <= 20 else None


def _check_size(actual: int, expected: int) -> None:
    if actual != expected:
        raise Damaged(f"has {actual} bytes instead of {expected}")


def _copy_ranges(
    response: BaseHTTPResponse,
    position: int,
    end: int,
    ranges: Iterable[Range],
    into: memoryview,
    meter: Meter,
) -> None:
    """Read a body that runs from `position` to `end`, keeping only the ranges."""
    remaining = iter(ranges)
    offset, length = next(remaining)
    filled = 0
    while position < end:
        chunk = memoryview(response.read1(min(_CHUNK, end - position)))
        if not chunk:
            raise BadResponse("cut a response short")
        meter.count_bytes(len(chunk))
        while offset < position + len(chunk):
            piece = chunk[offset - position : offset - position + length]
            into[filled : filled + len(piece)] = piece
            filled += len(piece)
            offset, length = offset + len(piece), length - len(piece)
            if not length:
                offset, length = next(remaining, (end, 0))
        position += len(chunk)
    if response.read(1):
        raise Damaged("is too long")


def _page(answer: dict[str, Any], prefix_length: int, token: str | None) -> Page:
    date = answer["ResponseMetadata"]["HTTPHeaders"].get("date")
    now = parsedate_to_datetime(date).timestamp() if date else 0.0  # Undated means brand new.
    objects = [
        ListedObject(
            item["Key"][prefix_length:],
            item["Size"],
            item.get("ETag", "").strip('"'),
            item["LastModified"].astimezone(UTC),
            max(0.0, now - item["LastModified"].timestamp()),
        )
        for item in answer.get("Contents", ())
    ]
    # A page that is not a listing must not pass for an empty one, so IsTruncated is required.
    next_token = answer["NextContinuationToken"] if answer["IsTruncated"] else None
    if answer["IsTruncated"] and next_token in ("", token):
        raise ValueError("the listing does not advance")
    return Page(objects, next_token)
