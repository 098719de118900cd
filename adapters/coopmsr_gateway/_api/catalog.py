"""Buckets and folders, as seen in the store's keys.

A bucket exists while any key starts with `BUCKET/`. That key itself, which no S3 key can name,
keeps an empty bucket in being.
"""

import re
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from itertools import islice
from typing import NamedTuple

from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._shared import SharedNumber
from coopmsr_s3 import MAX_KEY_BYTES, NotFoundError, ObjectInfo, Store, StoreError

_BUCKET = re.compile(r"(?!.*\.[.-]|.*-\.|(\d+\.){3}\d+$)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]", re.ASCII)
_TRUSTED_SECONDS = 1.0
_WORTH_A_SEEK = 32  # Keys of one folder, after which a new listing costs less than reading on.
LAST_CHARACTER = "\U0010ffff"


class Entry(NamedTuple):
    """An object, or a folder and the first object in it."""

    name: str
    info: ObjectInfo
    is_folder: bool


class _Sighting(NamedTuple):
    expires: float
    last_deletion: int
    """As it was before the look."""


def is_bucket_name(name: str) -> bool:
    return bool(_BUCKET.fullmatch(name))


def no_such_bucket() -> S3Error:
    return S3Error("NoSuchBucket", "The bucket does not exist.")


def folder_of(key: str, prefix: str, delimiter: str) -> str | None:
    found = key.find(delimiter, len(prefix)) if delimiter else -1
    return None if found < 0 else key[: found + len(delimiter)]


class Catalog:
    """A bucket that was seen is trusted for a moment, unless any has been deleted since. Workers
    learn that from `last_deletion`, which each deletion sets at random, and so without a lock.
    """

    def __init__(self, store: Store, last_deletion: SharedNumber | None = None) -> None:
        self._store = store
        self._last_deletion = last_deletion or SharedNumber()
        self._seen: dict[str, _Sighting] = {}

    def require(self, bucket: str, *, to_change: bool = False) -> None:
        """A bucket that `coopmsr put` made gets its own key before it can lose its last object."""
        last_deletion = self._last_deletion.value
        seen = self._seen.get(bucket) if to_change else None
        if seen and seen.last_deletion == last_deletion and time.monotonic() < seen.expires:
            return
        if not (first := (seen and self._own_key(bucket)) or self.first(bucket)):
            raise no_such_bucket()
        if to_change:
            self._keep(bucket, first, last_deletion)

    def first(self, bucket: str) -> ObjectInfo | None:
        if not is_bucket_name(bucket):
            return None
        return next(self._store.ls(f"{bucket}/", expected=1), None)

    def create(self, bucket: str) -> None:
        last_deletion = self._last_deletion.value
        self._keep(bucket, self.first(bucket), last_deletion)

    def delete(self, bucket: str) -> None:
        """Remove its own key and its uploads, once nothing else in it can turn out an object."""
        own = f"{bucket}/"
        self._require_empty(own)
        if (keys := self._keys_in_doubt(own)) - {own}:
            # This finishes deletions that failed. Unlike `rm`, it cannot take a newer write.
            self._store.repair(own)
            keys = self._keys_in_doubt(own)
        if not keys:
            raise no_such_bucket()
        if hidden := min(keys - {own}, default="").removeprefix(own):
            raise S3Error("BucketNotEmpty", f"A change to {hidden!r} did not finish. Delete it.")
        for upload in self._store.uploads(own):
            with suppress(NotFoundError):
                self._store.upload(upload.key, upload.id).abort()
        self._require_empty(own)  # An upload may have been completed meanwhile.
        self._seen.pop(bucket, None)
        try:
            with suppress(NotFoundError):
                self._store.rm(own)
        finally:
            self._last_deletion.value = secrets.randbits(63)

    def page(self, prefix: str, delimiter: str, after: str, limit: int) -> list[Entry]:
        if len(prefix.encode()) > MAX_KEY_BYTES:
            return []
        return list(islice(self.entries(prefix, delimiter, after, limit), limit))

    def entries(self, prefix: str, delimiter: str, after: str, expected: int) -> Iterator[Entry]:
        """Those whose names follow `after`. A large folder is stepped over, not read."""
        position = after
        while True:
            skipped = 0
            for info in self._store.ls(prefix, after=position, expected=expected):
                folder = folder_of(info.key, prefix, delimiter)
                if (name := folder or info.key) > after:
                    yield Entry(name, info, bool(folder))
                    after, skipped = name, 0
                elif (skipped := skipped + 1) >= _WORTH_A_SEEK:
                    position = max(info.key, name + LAST_CHARACTER)
                    expected = min(expected, 2 * _WORTH_A_SEEK)
                    break
            else:
                return

    def _own_key(self, bucket: str) -> ObjectInfo | None:
        """It takes fewer requests than a listing, which is left to decide any doubt."""
        try:
            return self._store.stat(f"{bucket}/")
        except StoreError:
            return None

    def _require_empty(self, own: str) -> None:
        """A quick look, which stops at the first object. `coopmsr put` may have filled `own`."""
        if any(info.key != own or info.size for info in islice(self._store.ls(own, expected=2), 2)):
            raise S3Error("BucketNotEmpty", "The bucket still holds objects.")

    def _keys_in_doubt(self, prefix: str) -> set[str]:
        """Those that may hold an object, now or once silent nodes answer."""
        keys: set[str] = set()
        with suppress(NotFoundError):
            self._store.rm_folder(prefix, dry_run=True, on_result=lambda r: keys.add(r.key))
        return keys

    def _keep(self, bucket: str, first: ObjectInfo | None, last_deletion: int) -> None:
        if not first or first.key != f"{bucket}/":
            self._store.put(BytesIO(), f"{bucket}/")
        self._seen[bucket] = _Sighting(time.monotonic() + _TRUSTED_SECONDS, last_deletion)
