"""A file's time as metadata, and whether a file is the same as an object."""

import hashlib
import os
import re
from collections.abc import Mapping
from typing import BinaryIO

from coopmsr_s3._format.manifests import Manifest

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


def has_content(file: BinaryIO, manifest: Manifest) -> bool | None:
    """None if the sizes agree, and the object has no MD5 to tell more."""
    if os.fstat(file.fileno()).st_size != manifest.size:
        return False
    if not manifest.etag or manifest.upload:
        return None
    md5 = hashlib.md5(usedforsecurity=False)
    while chunk := file.read(1 << 20):
        md5.update(chunk)
    file.seek(0)
    return md5.hexdigest() == manifest.etag
