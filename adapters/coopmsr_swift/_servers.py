"""Requests to the object servers about one version of one object."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from eventlet import Timeout
from swift.common.bufferedhttp import http_connect
from swift.common.exceptions import ConnectionTimeout
from swift.common.swob import MAX_RANGES
from swift.common.utils import Timestamp, node_to_string

from coopmsr_swift._schedule import Overhead

ETAG = "X-Object-Sysmeta-Ec-Etag"
_INDEX = "X-Object-Sysmeta-Ec-Frag-Index"

Node = Mapping[str, Any]  # a device in Swift's ring


class HelperError(Exception):
    """A server did not give what was asked of it."""


@dataclass(frozen=True)
class Helper:
    """A node, and the index of the archive that it holds."""

    node: Node
    index: int

    def __str__(self) -> str:
        return f"{node_to_string(self.node, replication=True)} frag#{self.index}"


class Servers:
    """Asks for the archives that match a local one, and counts the bytes that come back."""

    def __init__(self, daemon: Any, job: Mapping[str, Any], metadata: Mapping[str, Any]) -> None:
        self.bytes_fetched = 0
        self.archive_size = int(metadata["Content-Length"])
        self._daemon = daemon
        self._policy = job["policy"]
        self._partition = job["partition"]
        self._metadata = metadata
        self._timestamp = Timestamp(metadata["X-Timestamp"])

    def overhead(self) -> Overhead:
        """Each response repeats the object's metadata, and each part its content type."""
        metadata = sum(len(key) + len(str(value)) + 4 for key, value in self._metadata.items())
        content_type = len(self._metadata.get("Content-Type", ""))
        digits = len(str(self.archive_size))
        return Overhead(
            per_request=750 + metadata,  # the headers that Swift adds, in both directions
            # Three numbers in Content-Range and two in Range; the rest is fixed text.
            per_range=83 + content_type + 5 * digits,
            ranges_per_request=MAX_RANGES,
        )

    def find_index(self, node: Node) -> int | None:
        """The index of the node's archive of this version, if it has one."""
        with self.failures_as_errors():
            response = self._request(node, "HEAD", exclude=())
            response.close()
            if response.status != 200 or self._mismatch(response):
                return None
            index = int(response.getheader(_INDEX))
            size = int(response.getheader("Content-Length"))
            usable = size == self.archive_size and 0 <= index < self._policy.ec_n_unique_fragments
            return index if usable else None

    def get(self, helper: Helper, ranges: Sequence[tuple[int, int]]) -> Any:
        # A node can hold several indexes while the ring is being rebalanced.
        others = [i for i in range(self._policy.ec_n_unique_fragments) if i != helper.index]
        wanted = ",".join(f"{offset}-{offset + length - 1}" for offset, length in ranges)
        response = self._request(helper.node, "GET", others, Range=f"bytes={wanted}")
        if response.status != 206:
            problem = f"answered a ranged GET with {response.status}"
        elif response.getheader(_INDEX) != str(helper.index) or self._mismatch(response):
            problem = "now holds another archive"
        else:
            return response
        response.close()
        raise HelperError(problem)

    @contextmanager
    def failures_as_errors(self) -> Iterator[None]:
        """Allow `node_timeout`, and turn any failure of the network or server into one type."""
        try:
            with Timeout(self._daemon.node_timeout):
                yield
        except HelperError:
            raise
        except (Exception, Timeout) as error:
            raise HelperError(f"{type(error).__name__}: {error}") from error

    def _request(self, node: Node, method: str, exclude: Sequence[int], **headers: str) -> Any:
        # With preferences a server also offers archives that are not yet durable.
        preferences = [{"timestamp": self._timestamp.internal, "exclude": exclude}]
        headers |= self._daemon.headers | {
            "X-Backend-Storage-Policy-Index": str(int(self._policy)),
            "X-Backend-Replication": "True",
            "X-Backend-Fragment-Preferences": json.dumps(preferences, separators=(",", ":")),
        }
        address = node["replication_ip"], node["replication_port"], node["device"]
        with ConnectionTimeout(self._daemon.conn_timeout):
            connection = http_connect(
                *address, self._partition, method, self._metadata["name"], headers
            )
        response = connection.getresponse()
        self.bytes_fetched += len(f"HTTP/1.1 {response.status} {response.reason}\r\n\r\n")
        self.bytes_fetched += sum(len(key) + len(value) + 4 for key, value in response.getheaders())
        return response

    def _mismatch(self, response: Any) -> bool:
        timestamp = Timestamp(response.getheader("X-Backend-Data-Timestamp"))
        return bool(
            timestamp != self._timestamp or response.getheader(ETAG) != self._metadata[ETAG]
        )
