"""A node's bucket on an S3 server."""

import base64
import hashlib
import re
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from urllib.parse import quote, urlsplit

from coopmsr_s3._config import NodeTable
from coopmsr_s3._errors import Absent, Damaged, Retained
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node import answers
from coopmsr_s3._node.answers import Refusal
from coopmsr_s3._node.bucket import AttemptFailed, Body, Page, Span, Watch
from coopmsr_s3._node.buffers import read_up_to
from coopmsr_s3._node.http import Connections, Response
from coopmsr_s3._node.signing import AwsProfiles, sign

_MOST_XML = 16 << 20
_FULL_PAGE = 1000
_HOST_LABEL = re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")


class S3Bucket:
    def __init__(self, table: NodeTable, timeout: float, profiles: AwsProfiles) -> None:
        self.clock_offset: float | None = None
        self._table = table
        self._timeout = timeout
        self._profiles = profiles
        self._region = table.region
        self._connections: Connections | None = None
        self._keeps_versions: bool | None = None
        self._seeks: bool | None = None
        self._asking = threading.Lock()

    def create(self) -> None:
        region = self._region or self._profiles[self._table.profile].region
        place = f"<LocationConstraint>{region}</LocationConstraint>"
        settings = f'<CreateBucketConfiguration xmlns="{answers.NAMESPACE}">{place}'
        body = "" if region == "us-east-1" else f"{settings}</CreateBucketConfiguration>"
        try:
            self._call("PUT", None, lambda *_: None, body=body.encode())
        except Refusal as refusal:
            if refusal.code not in ("BucketAlreadyOwnedByYou", "BucketAlreadyExists"):
                raise

    def write(self, path: str, content: bytes | memoryview, watch: Watch) -> None:
        self._call("PUT", path, watch, body=content)

    @contextmanager
    def read(self, path: str, span: Span | None, watch: Watch) -> Iterator[Body]:
        try:
            with self._exchange("GET", path, watch, span=span) as response:
                yield Body(*answers.extent(response), response.readinto)
        except Refusal as refusal:
            # Only S3's own word counts as absence. A bare 404 may come from a proxy.
            if refusal.code == "NoSuchKey":
                raise Absent("is missing") from None
            if refusal.status == 416:
                raise Damaged("is too short") from None
            raise

    def list_page(
        self, prefix: str, after: str, token: str | None, watch: Watch, limit: int | None = None
    ) -> Page:
        query = {"list-type": "2", "encoding-type": "url", "prefix": self._table.prefix + prefix}
        if limit and limit < _FULL_PAGE and self._can_seek(watch):
            query["max-keys"] = str(limit)
        if token:
            query["continuation-token"] = token
        elif after:
            query["start-after"] = self._table.prefix + after
        response, content = self._call("GET", None, watch, query)
        return answers.page(content, answers.date(response), len(self._table.prefix), token)

    def delete(self, path: str, watch: Watch) -> None:
        """Where versions are kept, a plain DELETE would only hide the object."""
        with self._asking:
            if self._keeps_versions is None:
                self._keeps_versions = False  # If the server will not say, a DELETE shows it.
                with suppress(AttemptFailed):
                    settings = self._call("GET", None, watch, {"versioning": ""})[1]
                    self._keeps_versions = bool(
                        re.search(b">(Enabled|Suspended)</Status", settings)
                    )
        if self._keeps_versions and self._delete_versions(path, watch):
            return
        try:
            response = self._call("DELETE", path, watch)[0]
        except Refusal as refusal:
            if refusal.code == "NoSuchKey":
                return
            raise
        if self._keeps_versions or response.headers.get("x-amz-delete-marker") == "true":
            self._keeps_versions = True
            if not self._delete_versions(path, watch):
                raise Retained(
                    "keeps versions and will not list them, so what is deleted only gets hidden. "
                    "Allow s3:ListBucketVersions, or expire old versions with a lifecycle rule"
                )

    def close(self) -> None:
        if self._connections:
            self._connections.close()

    def _can_seek(self, watch: Watch) -> bool:
        """rclone 1.73 cannot, as it lists by time. Its short pages would hide keys."""
        if self._seeks is None:
            self._seeks = not self.list_page(LABEL, LABEL + "~", None, watch).objects
        return self._seeks

    def _delete_versions(self, path: str, watch: Watch) -> bool:
        """Oldest first, so the object stays listed until all of it is gone. False if refused."""
        name = self._table.prefix + path
        found: list[str] = []
        marker: Mapping[str, str] | None = {}
        try:
            while marker is not None:
                query = {"versions": "", "encoding-type": "url", "prefix": name, **marker}
                versions, marker = answers.versions(self._call("GET", None, watch, query)[1], name)
                found += versions
        except Refusal as refusal:
            if refusal.trouble.lasts:
                return False
            raise
        for version in reversed(found):
            try:
                self._call("DELETE", path, watch, {"versionId": version})
            except Refusal as refusal:
                if not refusal.trouble.lasts:
                    raise
                if refusal.status != 404:
                    raise Retained(
                        f"keeps versions, and answered {refusal.status} to deleting one. Wait for "
                        "its Object Lock to end, or allow s3:DeleteObjectVersion"
                    ) from None
        return True

    def _call(
        self,
        method: str,
        path: str | None,
        watch: Watch,
        query: Mapping[str, str] | None = None,
        body: bytes | memoryview | None = None,
    ) -> tuple[Response, bytes]:
        with self._exchange(method, path, watch, query, body) as response:
            return response, read_up_to(response.readinto, _MOST_XML)

    @contextmanager
    def _exchange(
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
            home = answers.region(response, complaint)
            if not (may_follow and home and home != region):
                break
            self._region = home
        raise answers.refusal(response, complaint)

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
