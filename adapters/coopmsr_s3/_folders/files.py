"""A file's time as metadata, and whether a file is the same as an object."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import BinaryIO

from coopmsr_s3._format.documents import checksum_in_pieces
from coopmsr_s3._format.manifests import Manifest, Stripe, multipart_etag

_MTIME = "x-amz-meta-mtime"  # Where rclone keeps it too, so both can read what the other stored.
_SECONDS = re.compile(r"(-?)(\d{1,11})(?:\.(\d{1,9}))?", re.ASCII)


def time_as_metadata(status: os.stat_result) -> dict[str, str]:
    seconds, nanoseconds = divmod(abs(status.st_mtime_ns), 10**9)
    return {_MTIME: f"{'-' * (status.st_mtime_ns < 0)}{seconds}.{nanoseconds:09}"}


def time_in(metadata: Mapping[str, str]) -> int | None:
    """In nanoseconds."""
    if not (match := _SECONDS.fullmatch(metadata.get(_MTIME, ""))):
        return None
    return int(match[1] + match[2] + (match[3] or "").ljust(9, "0"))


def open_regular(path: str) -> BinaryIO:
    """Neither follows a link nor waits for a pipe that has just taken the file's place."""
    return open(
        path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NOFOLLOW | os.O_NONBLOCK)
    )


def has_content(file: BinaryIO, manifest: Manifest) -> bool:
    if os.fstat(file.fileno()).st_size != manifest.size:
        return False
    try:
        if not manifest.etag:
            return all(_has_stripe(file, stripe) for stripe in manifest.stripes())
        if manifest.upload:
            return manifest.etag == multipart_etag([_md5(file, n) for _, n in manifest.parts])
        return manifest.etag == _md5(file, manifest.size)
    finally:
        file.seek(0)


def _md5(file: BinaryIO, size: int) -> str:
    md5 = hashlib.md5(usedforsecurity=False)
    for chunk in _chunks(file, size):
        md5.update(chunk)
    return md5.hexdigest()


def _has_stripe(file: BinaryIO, stripe: Stripe) -> bool:
    """Format 1 has no MD5, but a data shard is a slice of the file, filled up with zeros."""
    for node in range(stripe.code.k):
        size = max(0, min(stripe.shard_size, stripe.size - node * stripe.shard_size))
        shard = chain(_chunks(file, size), [bytes(stripe.shard_size - size)])
        if checksum_in_pieces(shard) != stripe.checksums[node]:
            return False
    return True


def _chunks(file: BinaryIO, size: int) -> Iterator[bytes]:
    while size and (chunk := file.read(min(size, 1 << 20))):
        size -= len(chunk)
        yield chunk
