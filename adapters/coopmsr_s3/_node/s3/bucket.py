"""A node's bucket on an S3 server."""

from collections.abc import Iterator
from contextlib import contextmanager

from coopmsr_s3._config import NodeTable
from coopmsr_s3._errors import Absent, Damaged
from coopmsr_s3._node.bucket import AttemptFailed, Body, Page, Span, Trouble, Watch
from coopmsr_s3._node.http.response import NOT_S3
from coopmsr_s3._node.s3 import answers
from coopmsr_s3._node.s3.client import Client
from coopmsr_s3._node.s3.deletion import Deleter
from coopmsr_s3._node.s3.listing import Lister
from coopmsr_s3._node.s3.refusals import Refusal
from coopmsr_s3._node.s3.signing import AwsProfiles


class S3Bucket:
    def __init__(self, table: NodeTable, timeout: float, profiles: AwsProfiles) -> None:
        self._prefix = table.prefix
        self._client = Client(table, timeout, profiles)
        self._deleter = Deleter(self._client, table.prefix)
        self._lister = Lister(self._client, table.prefix)

    @property
    def clock_offset(self) -> float | None:
        return self._client.clock_offset

    def create(self) -> None:
        region = self._client.region
        place = f"<LocationConstraint>{region}</LocationConstraint>"
        settings = f'<CreateBucketConfiguration xmlns="{answers.NAMESPACE}">{place}'
        body = "" if region == "us-east-1" else f"{settings}</CreateBucketConfiguration>"
        try:
            self._client.call("PUT", None, lambda *_: None, body=body.encode())
        except Refusal as refusal:
            if refusal.code not in ("BucketAlreadyOwnedByYou", "BucketAlreadyExists"):
                raise

    def write(self, path: str, content: bytes | memoryview, watch: Watch) -> None:
        response, answer = self._client.call("PUT", path, watch, body=content)
        if answer.strip() and "etag" not in response.headers:  # Something else has answered.
            raise AttemptFailed(Trouble.BROKEN, NOT_S3)

    @contextmanager
    def read(self, path: str, span: Span | None, watch: Watch) -> Iterator[Body]:
        try:
            with self._client.get(path, span, watch) as body:
                yield body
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
        return self._lister.page(prefix, after, token, watch, limit)

    def delete(self, path: str, watch: Watch) -> None:
        self._deleter.delete(path, watch)

    def close(self) -> None:
        self._client.close()
