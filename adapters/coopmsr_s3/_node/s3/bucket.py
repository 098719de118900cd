"""A node's bucket on an S3 server."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coopmsr_s3._config import BucketTable
from coopmsr_s3._errors import Absent, Damaged
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.bucket import (
    FULL_PAGE,
    AttemptFailed,
    Body,
    Condition,
    Entries,
    Leftovers,
    Page,
    Span,
    Trouble,
    Watch,
)
from coopmsr_s3._node.http.response import NOT_S3, Response
from coopmsr_s3._node.s3 import answers
from coopmsr_s3._node.s3.client import Client
from coopmsr_s3._node.s3.deletion import VersionDeleter
from coopmsr_s3._node.s3.refusals import Refusal
from coopmsr_s3._node.s3.signing import AwsProfiles
from coopmsr_s3._node.s3.uploading import Uploader


class S3Bucket:
    is_at_hand = False

    def __init__(self, table: BucketTable, timeout: float, profiles: AwsProfiles) -> None:
        self._prefix = table.prefix
        self._client = Client(table, timeout, profiles)
        self._uploader = Uploader(self._client)
        self._deleter = VersionDeleter(self._client, table.prefix)
        self._seeks: bool | None = None
        self.keeps_empty_folders: bool | None = None

    @property
    def clock_offset(self) -> float | None:
        return self._client.clock_offset

    @property
    def counts_hidden_names(self) -> bool:
        return self._client.counts_hidden_names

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

    def write(self, path: str, content: bytes | memoryview, watch: Watch) -> bool:
        response, answer = self._uploader.put(path, content, watch)
        if answer.strip() and "etag" not in response.headers:  # Something else has answered.
            raise AttemptFailed(Trouble.BROKEN, NOT_S3)
        return "etag" in response.headers

    def write_soon(self, path: str, content: bytes | memoryview) -> None:
        return None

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
        more = {"continuation-token": token} if token else {}
        response, content = self._list(prefix, "" if token else after, watch, limit, more)
        if answers.is_from_seaweed(response):
            self.keeps_empty_folders = self._seeks = True
        elif response.headers.get("server", "").startswith(("AmazonS3", "MinIO")):
            self.keeps_empty_folders = False
        return answers.page(content, answers.date(response), len(self._prefix), token)

    def list_folder(self, prefix: str, after: str, watch: Watch, limit: int | None) -> Entries:
        if not self._can_seek(watch):
            return Entries([], has_more=False)
        _, content = self._list(prefix, after, watch, limit, {"delimiter": "/"})
        paths, has_more = answers.entries(content, len(self._prefix))
        paths = [path for path in paths if path > after and path != prefix]
        return Entries(paths, has_more and bool(paths))

    def delete(self, path: str, watch: Watch) -> None:
        self._deleter.delete(path, watch)

    # A server looks after its own disks.

    def inspect(self) -> Condition:
        return Condition()

    def mend(self, vet_label: Callable[[bytes], None]) -> bool:
        return False

    def free_leftovers(self, *, dry_run: bool) -> Leftovers:
        return Leftovers()

    def let_go(self) -> None:
        pass

    def close(self) -> None:
        self._client.close()

    def _list(
        self, prefix: str, after: str, watch: Watch, limit: int | None, more: dict[str, str]
    ) -> tuple[Response, bytes]:
        query = {"list-type": "2", "encoding-type": "url", "prefix": self._prefix + prefix, **more}
        if limit and limit != FULL_PAGE and self._can_seek(watch):
            query["max-keys"] = str(limit)
        if after:
            query["start-after"] = self._prefix + after
        return self._client.call("GET", None, watch, query)

    def _can_seek(self, watch: Watch) -> bool:
        """rclone 1.73 cannot, as it lists by time. Its short pages would hide keys."""
        if self._seeks is None:
            self._seeks = not self.list_page(LABEL, LABEL + "~", None, watch).objects
        return self._seeks
