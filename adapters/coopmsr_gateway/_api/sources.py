"""The bytes of a new object or part: the request's body, or another object."""

import os
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import BinaryIO, cast

from coopmsr_gateway._api.call import MAX_BODY_SIZE, Call, etag_of, store_key
from coopmsr_gateway._api.catalog import is_bucket_name
from coopmsr_gateway._protocol import checksums
from coopmsr_gateway._protocol.conditions import is_modified
from coopmsr_gateway._protocol.errors import S3Error, not_implemented
from coopmsr_gateway._protocol.payload import Stream
from coopmsr_gateway._protocol.request import unquote_plus
from coopmsr_s3 import NotFoundError, ObjectInfo

_PIECE = 1 << 20


@dataclass
class NewContent:
    file: BinaryIO
    md5: str | None
    size: int | None = None


def from_body(call: Call, metadata: dict[str, str]) -> NewContent:
    """The body's checksums join the `metadata` when it ends."""
    payload = call.payload()
    if not call.request.headers.keys() & {"content-length", "transfer-encoding"}:
        raise S3Error("MissingContentLength", "The request needs a Content-Length.")
    pieces = payload.verified(MAX_BODY_SIZE, "EntityTooLarge", metadata)
    return NewContent(cast(BinaryIO, Stream(pieces)), payload.md5, payload.size)


def find_original(call: Call) -> ObjectInfo:
    """The object that a copy names, if it meets the copy's conditions."""
    path, _, query = call.request.headers["x-amz-copy-source"].partition("?")
    if query not in ("", "versionId=null"):
        raise not_implemented("copying a version")
    bucket, _, key = unquote_plus(path).removeprefix("/").partition("/")
    if not (bucket and key):
        raise S3Error("InvalidArgument", "x-amz-copy-source must be BUCKET/KEY.")
    info = stat(call, bucket, key)
    modified = int(info.modified.timestamp())
    if not is_modified(call.request.headers, etag_of(info), modified, "x-amz-copy-source-"):
        raise S3Error("PreconditionFailed", "The source does not meet the request's condition.")
    return info


@contextmanager
def explaining_absence(call: Call, bucket: str) -> Iterator[None]:
    if not is_bucket_name(bucket):
        call.catalog.require(bucket)
    try:
        yield
    except NotFoundError:
        call.catalog.require(bucket)
        raise S3Error("NoSuchKey", "The key does not exist.") from None


def stat(call: Call, bucket: str, key: str) -> ObjectInfo:
    with explaining_absence(call, bucket):
        return call.store.stat(store_key(bucket, key))


def from_original(
    call: Call, info: ObjectInfo, span: tuple[int, int], sums: set[str], metadata: dict[str, str]
) -> NewContent:
    """The checksums with the headers `sums` join the `metadata` when it ends."""
    if span[1] > MAX_BODY_SIZE:
        raise S3Error("InvalidRequest", "One copy takes at most 5 GiB. Copy it in parts.")
    call.reserve(call.store.memory_to_get(info, *span) + call.store.memory_to_put(span[1]))

    def pieces() -> Generator[bytes, None, None]:
        running = {name: checksums.Checksum(checksums.HEADERS[name]) for name in sums}
        for piece in _stream_original(call, info, *span):
            for checksum in running.values():
                checksum.update(piece)
            yield piece
        metadata.update({name: str(checksum) for name, checksum in running.items()})

    return NewContent(cast(BinaryIO, Stream(call.held.enter_context(closing(pieces())))), None)


def _stream_original(call: Call, info: ObjectInfo, offset: int, length: int) -> Iterator[bytes]:
    """A get pushes and a put pulls, so a pipe stands between them."""
    read_end, write_end = os.pipe()

    def get() -> None:
        with open(write_end, "wb", buffering=0) as pipe:
            call.store.get(info.key, pipe, offset=offset, length=length, version=info.version)

    with ThreadPoolExecutor(1) as thread, open(read_end, "rb") as pipe:
        getting = thread.submit(get)
        while piece := pipe.read(_PIECE):
            yield piece
        try:
            getting.result()  # A get that failed must not look like the end.
        except NotFoundError:
            raise S3Error("ServiceUnavailable", "The source changed. Try again.") from None
