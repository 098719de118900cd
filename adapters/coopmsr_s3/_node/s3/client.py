"""Signed requests to one bucket, in whichever region it turns out to be."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from io import BytesIO
from urllib.parse import quote, urlsplit

from coopmsr_s3._config import BucketTable
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.bucket import AttemptFailed, Body, Span, Trouble, Watch
from coopmsr_s3._node.buffers import read_up_to
from coopmsr_s3._node.http.connections import Connections
from coopmsr_s3._node.http.response import Response
from coopmsr_s3._node.s3 import answers, digests, refusals
from coopmsr_s3._node.s3.signing import AwsProfiles, sign

_MOST_XML = 16 << 20
_MOST_COMPLAINT = 8192
_ACCEPTED_EARLY = "accepted an upload before it had all of it. Check any proxy before it"
_HOST_LABEL = re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")


class Client:
    def __init__(self, table: BucketTable, timeout: float, profiles: AwsProfiles) -> None:
        self.clock_offset: float | None = None
        self._is_seaweed = False
        self._has_versions: bool | None = None
        self._table = table
        self._timeout = timeout
        self._profiles = profiles
        self._region = table.region
        self._connections: Connections | None = None

    @property
    def counts_hidden_names(self) -> bool:
        """A pool's client lists a node's label, and may read nothing there that would tell."""
        return self._is_seaweed and self._has_versions is not False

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
        headers: Mapping[str, str] | None = None,
    ) -> tuple[Response, bytes]:
        """Any request but for an object's bytes. It is about the bucket if there is no path."""
        for may_follow in (True, False):
            region = self.region
            with self._exchange(method, path, region, watch, query, body, headers) as response:
                self._note_clock(response)
                if query and query.get("prefix", "").endswith(LABEL):
                    self._is_seaweed |= answers.is_from_seaweed(response)
                if body and (response.status >= 300 or response.is_early):
                    content = _objection_to_upload(response)
                else:
                    limit = _MOST_XML if response.status < 300 else _MOST_COMPLAINT
                    content = read_up_to(response.readinto, limit)
            if response.status < 300 and not refusals.is_complaint(content):
                if response.is_early:
                    raise AttemptFailed(Trouble.BROKEN, _ACCEPTED_EARLY)
                return response, content
            if not (may_follow and self._follow(region, response, content)):
                break
        raise refusals.refusal(response, content)

    @contextmanager
    def get(self, path: str, span: Span | None, watch: Watch) -> Iterator[Body]:
        for may_follow in (True, False):
            region = self.region
            with self._exchange("GET", path, region, watch, span=span) as response:
                if not span:
                    self._note_clock(response)
                self._is_seaweed |= answers.is_from_seaweed(response)
                self._has_versions = self._has_versions or "x-amz-version-id" in response.headers
                if response.status < 300:
                    yield _body(response)
                    return
                complaint = read_up_to(response.readinto, _MOST_COMPLAINT)
            if not (may_follow and self._follow(region, response, complaint)):
                break
        raise refusals.refusal(response, complaint)

    def _follow(self, region: str, response: Response, complaint: bytes) -> bool:
        """Move to the region that a refusal names, if it is another."""
        if (home := refusals.region(response, complaint)) in ("", region):
            return False
        self._region = home
        return True

    def _exchange(
        self,
        method: str,
        path: str | None,
        region: str,
        watch: Watch,
        query: Mapping[str, str] | None = None,
        body: bytes | memoryview | None = None,
        more_headers: Mapping[str, str] | None = None,
        span: Span | None = None,
    ) -> AbstractContextManager[Response]:
        connections = self._connections or self._connect()
        target = self._root if path is None else f"{self._root}/{self._table.prefix}{path}"
        target = target.replace("=", "%3D") or "/"  # Nothing else in a name needs quoting.
        if query:
            target += "?" + "&".join(f"{k}={quote(query[k], safe='')}" for k in sorted(query))
        headers = {"host": self._host}
        if more_headers:
            headers.update(more_headers)
        if body is not None and digests.CRC not in headers:
            headers |= digests.md5_header(body)  # Object Lock requires one of the two.
        sign(method, target, headers, self._profiles[self._table.profile].current_keys(), region)
        if span:
            headers["Range"] = f"bytes={span[0]}-{span[1] - 1}"
        return connections.exchange(method, target, headers, body, watch)

    def _note_clock(self, response: Response) -> None:
        if date := answers.date(response):
            self.clock_offset = date - time.monotonic()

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


def _objection_to_upload(response: Response) -> bytes:
    """No more than tells the cause. A server that has stopped reading may never end its answer,
    or lose the end to the reset that unread bytes cause.
    """
    if response.status == 507:
        return b""
    content, block = b"", memoryview(bytearray(_MOST_COMPLAINT))
    while b"</Error>" not in content and len(content) < _MOST_COMPLAINT:
        if not (count := response.readinto(block)):
            break
        content += block[:count]
    return content


def _body(response: Response) -> Body:
    """An object comes with headers of its own. Without them, it may be an error sent with 200."""
    span, size = answers.extent(response)
    if span or "etag" in response.headers or (size or 0) > _MOST_COMPLAINT:
        return Body(span, size, response.readinto)
    start = read_up_to(response.readinto, _MOST_COMPLAINT)
    unread = BytesIO(start)

    def readinto(buffer: memoryview) -> int:
        return unread.readinto(buffer) or response.readinto(buffer)

    if len(start) < _MOST_COMPLAINT and refusals.is_complaint(start):
        return Body(None, len(start), readinto, refusals.refusal(response, start))
    return Body(None, size, readinto)
