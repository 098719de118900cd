"""Requests to the object servers about one version of one object."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from eventlet import Timeout
from eventlet.green.http.client import HTTPException
from swift.common.bufferedhttp import http_connect
from swift.common.exceptions import ConnectionTimeout
from swift.common.utils import Timestamp

from coopmsr_swift._pattern import HEADER, Range
from coopmsr_swift._requests.credit import Credit
from coopmsr_swift._requests.errors import (
    ArchiveGoneError,
    ServerError,
    StalledError,
    TransientError,
    unexpected,
)

ETAG = "X-Object-Sysmeta-Ec-Etag"
INDEX = "X-Object-Sysmeta-Ec-Frag-Index"
BLOCK = 256 << 10  # of a response, read at once

_DATA_TIMESTAMP = "X-Backend-Data-Timestamp"
_ALWAYS_SENT = ("Content-Length", ETAG, INDEX, _DATA_TIMESTAMP)
_UNMOUNTED = 507

Node = Mapping[str, Any]  # a device in Swift's ring


@dataclass(frozen=True)
class Helper:
    """A node, the index of an archive that it holds, and whether it has the filter."""

    node: Node
    index: int
    filtered: bool

    def __str__(self) -> str:
        return f"{address(self.node)} frag#{self.index}"


@dataclass(frozen=True)
class Holdings:
    """What a node said that it has of this version."""

    helpers: Sequence[Helper] = ()
    mounted: bool = True
    knows_newer: bool = False  # a later write, deletion or POST than the local node has
    content_type: str | None = None


def address(node: Node) -> str:
    host = node["replication_ip"]
    return f"{f'[{host}]' if ':' in host else host}:{node['replication_port']}/{node['device']}"


class Servers:
    """Asks for the archives that match a local one, and counts the bytes that come back."""

    def __init__(self, daemon: Any, job: Mapping[str, Any], df: Any) -> None:
        self.credit = Credit()
        self.bytes_fetched = 0
        self.surveyed = False
        self.metadata = dict(df.get_datafile_metadata())
        self.name = quote(self.metadata["name"])  # for the log
        posted = df.timestamp != df.data_timestamp and df.get_metafile_metadata()
        self.posted_metadata: Mapping[str, Any] = posted or {}
        self.archive_size = int(self.metadata["Content-Length"])
        self._daemon = daemon
        self.policy = job["policy"]
        self._partition = job["partition"]
        self._indexes = range(self.policy.ec_n_unique_fragments)
        self._timestamp = Timestamp(self.metadata["X-Timestamp"])
        self._last_change = df.timestamp

    def archive_name(self, index: int) -> str:
        return f"{self.name} policy#{int(self.policy)} frag#{index}"

    def holdings(self, node: Node) -> Holdings:
        self.surveyed = True
        with self.failures_as_errors():
            response = self._read(node, "HEAD", (), {HEADER: "?"})
            response.close()
            if response.status == _UNMOUNTED:
                return Holdings(mounted=False)
            if response.status not in (200, 404):
                raise unexpected(response, "a HEAD")
            newer = Timestamp(response.getheader("X-Backend-Timestamp", 0)) > self._last_change
            if (
                response.status == 404
                or self._mismatch(response)
                or int(response.getheader("Content-Length")) != self.archive_size
            ):
                return Holdings(knows_newer=newer)
            # A handoff can hold several indexes, and so can any node during a rebalance.
            listed = json.loads(response.getheader("X-Backend-Fragments", "{}"))
            held = {int(response.getheader(INDEX)), *listed.get(self._timestamp.internal, ())}
            filtered = bool(response.getheader(HEADER))
            helpers = [Helper(node, index, filtered) for index in self._indexes if index in held]
            content_type = response.getheader("Content-Type")
            return Holdings(helpers, knows_newer=newer, content_type=content_type)

    def get(self, helper: Helper, ranges: Sequence[Range] = (), pattern: str | None = None) -> Any:
        """A server with the filter answers `pattern`, and any other `ranges`, or else all."""
        headers = {HEADER: pattern} if pattern else {}
        if ranges:
            wanted = ",".join(f"{offset}-{offset + length - 1}" for offset, length in ranges)
            headers["Range"] = f"bytes={wanted}"
        others = [index for index in self._indexes if index != helper.index]
        with self.failures_as_errors():
            response = self._read(helper.node, "GET", others, headers)
            if response.status == (206 if ranges and not response.getheader(HEADER) else 200):
                if response.getheader(INDEX) == str(helper.index) and not self._mismatch(response):
                    return response
                problem: ServerError = ArchiveGoneError("now holds another archive")
            else:
                problem = unexpected(response, "a ranged GET" if ranges else "a GET")
        response.close()
        if pattern and response.status == 400:  # another release's filter may have other limits
            return self.get(helper, ranges)
        raise problem

    def receive(self, response: Any) -> bytes:
        """The next block of a body, which is empty at its end."""
        with self.failures_as_errors():
            block: bytes = response.read(BLOCK)
        self.bytes_fetched += len(block)
        return block

    def connect(self, node: Node, method: str, headers: Mapping[str, str]) -> Any:
        """Send the head of a request."""
        ours = {
            "X-Backend-Storage-Policy-Index": str(int(self.policy)),
            "X-Backend-Replication": "True",
        }
        place = node["replication_ip"], node["replication_port"], node["device"], self._partition
        with ConnectionTimeout(self._daemon.conn_timeout):
            return http_connect(
                *place, method, self.metadata["name"], self._daemon.headers | ours | headers
            )

    @contextmanager
    def failures_as_errors(self, timeout: float | None = None) -> Iterator[None]:
        """Allow `timeout` or `node_timeout`, and turn any failure of a request into our types."""
        try:
            with Timeout(self._daemon.node_timeout if timeout is None else timeout):
                yield
        except ServerError:
            raise
        except (Exception, Timeout) as error:
            raise _kind_of(error)(f"{type(error).__name__}: {error}") from error

    def _read(
        self, node: Node, method: str, exclude: Sequence[int], headers: dict[str, str]
    ) -> Any:
        # With preferences a server also offers archives that are not yet durable.
        preferences = [{"timestamp": self._timestamp.internal, "exclude": exclude}]
        headers["X-Backend-Fragment-Preferences"] = json.dumps(preferences, separators=(",", ":"))
        response = self.connect(node, method, headers).getresponse()
        self.bytes_fetched += len(f"HTTP/1.1 {response.status} {response.reason}\r\n\r\n")
        self.bytes_fetched += sum(len(key) + len(value) + 4 for key, value in response.getheaders())
        if response.status in (200, 206) and None in map(response.getheader, _ALWAYS_SENT):
            response.close()
            raise TransientError("cut its response's headers short")
        return response

    def _mismatch(self, response: Any) -> bool:
        timestamp = Timestamp(response.getheader(_DATA_TIMESTAMP))
        return bool(timestamp != self._timestamp or response.getheader(ETAG) != self.metadata[ETAG])


def _kind_of(error: BaseException) -> type[ServerError]:
    """A server that is down or hung would only cost the same wait again."""
    if isinstance(error, ConnectionRefusedError):
        return ServerError
    if isinstance(error, ConnectionError | ConnectionTimeout | HTTPException):
        return TransientError
    return StalledError if isinstance(error, Timeout) else ServerError
