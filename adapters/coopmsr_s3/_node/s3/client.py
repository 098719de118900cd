"""Signed requests to one bucket, in whichever region it turns out to be."""

import base64
import hashlib
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from urllib.parse import quote, urlsplit

from coopmsr_s3._config import NodeTable
from coopmsr_s3._node.bucket import Span, Watch
from coopmsr_s3._node.buffers import read_up_to
from coopmsr_s3._node.http.connections import Connections
from coopmsr_s3._node.http.wire import Response
from coopmsr_s3._node.s3 import answers, refusals
from coopmsr_s3._node.s3.signing import AwsProfiles, sign

_MOST_XML = 16 << 20
_HOST_LABEL = re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")


class Client:
    def __init__(self, table: NodeTable, timeout: float, profiles: AwsProfiles) -> None:
        self.clock_offset: float | None = None
        self._table = table
        self._timeout = timeout
        self._profiles = profiles
        self._region = table.region
        self._connections: Connections | None = None

    @property
    def region(self) -> str:
        return self._region or self._profiles[self._table.profile].region

    def close(self) -> None:
        if self._connections:
            self._connections.close()

    def call(
        self,
        method: str,
        path: str | None,
        watch: Watch,
        query: Mapping[str, str] | None = None,
        body: bytes | memoryview | None = None,
    ) -> tuple[Response, bytes]:
        with self.exchange(method, path, watch, query, body) as response:
            return response, read_up_to(response.readinto, _MOST_XML)

    @contextmanager
    def exchange(
        self,
        method: str,
        path: str | None,
        watch: Watch,
        query: Mapping[str, str] | None = None,
        body: bytes | memoryview | None = None,
        span: Span | None = None,
    ) -> Iterator[Response]:
        """Yield a successful response, about the bucket itself if there is no path."""
        profile = self._profiles[self._table.profile]
        connections = self._connections or self._connect()
        target = self._root if path is None else f"{self._root}/{self._table.prefix}{path}"
        target = target.replace("=", "%3D") or "/"  # Nothing else in a name needs quoting.
        if query:
            target += "?" + "&".join(f"{k}={quote(query[k], safe='')}" for k in sorted(query))
        for may_follow in (True, False):
            region = self._region or profile.region
            headers = {"host": self._host}
            if body is not None:
                # Every server checks this one, and Object Lock requires it.
                digest = hashlib.md5(body, usedforsecurity=False).digest()
                headers["content-md5"] = base64.b64encode(digest).decode()
            sign(method, target, headers, profile.current_keys(), region)
            if span:
                headers["Range"] = f"bytes={span[0]}-{span[1] - 1}"
            with connections.exchange(method, target, headers, body, watch) as response:
                if not span and (date := answers.date(response)):
                    self.clock_offset = date - time.monotonic()
                if response.status < 300:
                    yield response
                    return
                complaint = read_up_to(response.readinto, 8192)
            home = refusals.region(response, complaint)
            if not (may_follow and home and home != region):
                break
            self._region = home
        raise refusals.refusal(response, complaint)

    def _connect(self) -> Connections:
        profile, bucket = self._profiles[self._table.profile], self._table.bucket
        url = urlsplit(self._table.endpoint)
        is_address = re.fullmatch(r"[\d.]+|.*:.*", url.hostname or "")
        in_host = profile.bucket_in_host and _HOST_LABEL.fullmatch(bucket) and not is_address
        self._host = f"{bucket}.{url.netloc}" if in_host else url.netloc
        self._root = url.path if in_host else f"{url.path}/{bucket}"
        connections = Connections(f"{url.scheme}://{self._host}", self._timeout, profile.ca_bundle)
        self._connections = self._connections or connections
        return self._connections
