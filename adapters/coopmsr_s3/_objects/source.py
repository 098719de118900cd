"""Where a put reads: a file that must not change meanwhile, or a stream."""

import hashlib
import os
import stat
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, nullcontext, suppress
from typing import BinaryIO

from coopmsr_s3._errors import ArgumentError, DigestError, StoreError
from coopmsr_s3._node.threads import Pool

PathOrFile = str | os.PathLike[str] | BinaryIO

_CHUNK = 1 << 20


class Source:
    def __init__(self, file: BinaryIO, expected_md5: str | None = None) -> None:
        self._file = file
        self._expected_md5 = expected_md5
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._hasher = Pool(1)  # MD5 is slow, so it runs beside the rest.
        self._hashing: Future[None] | None = None
        self._before = self._status()
        self.size = self._before.st_size - file.tell() if self._before else 0
        """The bytes that are known to be coming."""

    def fill(self, buffer: memoryview) -> int:
        """Return the number of bytes read, which falls short only at the end."""
        self._finish_hashing()  # It reads the buffer.
        filled = hashed = 0
        while filled < len(buffer):
            chunk = self._file.read(min(len(buffer) - filled, _CHUNK))
            if not isinstance(chunk, bytes | bytearray):
                raise ArgumentError("the source must be a blocking file, opened in binary mode")
            if not chunk:
                break
            buffer[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
            if filled - hashed >= _CHUNK:
                self._hashing = self._hasher.submit(self._md5.update, buffer[hashed:filled])
                hashed = filled
        if hashed:
            self._hashing = self._hasher.submit(self._md5.update, buffer[hashed:filled])
        else:
            self._md5.update(buffer[:filled])
        return filled

    @property
    def md5(self) -> str:
        self._finish_hashing()
        return self._md5.hexdigest()

    def require_sound(self) -> None:
        """For the end of the source."""
        self.require_unchanged()
        if self._expected_md5 and self._expected_md5.lower() != self.md5:
            raise DigestError(
                f"the data has the MD5 {self.md5}, not {self._expected_md5}, so nothing was stored"
            )

    def close(self) -> None:
        self._hasher.close()

    def _finish_hashing(self) -> None:
        if self._hashing:
            self._hashing.result()

    def require_unchanged(self) -> None:
        """Otherwise what was read may be a mixture that the file never held."""
        before, after = self._before, self._status()
        if before and after and _has_changed(before, after):
            name = getattr(self._file, "name", None)
            file = repr(os.fsdecode(name)) if isinstance(name, str | bytes) else "the file"
            raise StoreError(
                f"{file} changed while it was being read, so nothing was stored. "
                "Put it again once it is at rest"
            )

    def _status(self) -> os.stat_result | None:
        with suppress(AttributeError, OSError, ValueError):
            if stat.S_ISREG((status := os.fstat(self._file.fileno())).st_mode):
                self._file.tell()
                return status
        return None


@contextmanager
def open_source(source: PathOrFile, md5: str | None = None) -> Iterator[Source]:
    with (
        open(source, "rb")
        if isinstance(source, str | os.PathLike)
        else nullcontext(source) as file,
        closing(Source(file, md5)) as opened,
    ):
        yield opened


def _has_changed(before: os.stat_result, after: os.stat_result) -> bool:
    def differs(*fields: str) -> bool:
        return any(getattr(before, field) != getattr(after, field) for field in fields)

    # ctime catches a writer that puts mtime back, unless something harmless explains it.
    touched = differs("st_ctime_ns") and not differs("st_nlink", "st_mode", "st_uid", "st_gid")
    return touched or differs("st_size", "st_mtime_ns")
