"""Where a put reads: a file that must not change meanwhile, or a stream."""

import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import partial
from typing import BinaryIO

from coopmsr_s3._errors import ArgumentError, DigestError, StoreError
from coopmsr_s3._objects.hashing import BackgroundMd5

PathOrFile = str | os.PathLike[str] | BinaryIO

_CHUNK = 1 << 20
_PLAIN_READS = (io.RawIOBase.read, io.FileIO.read, io.BufferedReader.read, io.BytesIO.read)


class Source:
    def __init__(
        self, file: BinaryIO, expected_md5: str | None = None, promised_size: int | None = None
    ) -> None:
        if promised_size is not None and promised_size < 0:
            raise ArgumentError(f"size cannot be negative, and is {promised_size}")
        self._file = file
        self._expected_md5 = expected_md5
        self._md5 = BackgroundMd5()
        self._readinto = _own_readinto(file) or partial(_read_and_copy, file)
        self._before = self._status()
        self._total = 0
        self.promised_size = promised_size
        """Unlike a file's own size, which is not that of what a decompressor reads from it."""
        self.size = promised_size or (self._before.st_size - file.tell() if self._before else 0)
        """The bytes that are known to be coming."""

    def fill(self, buffer: memoryview, arrived: Callable[[int], None] | None = None) -> int:
        """Return the number of bytes read, which falls short only at the end. `arrived` is told
        that number as it grows.
        """
        self._md5.release(buffer)
        filled = hashed = 0
        while filled < len(buffer):
            if (count := self._readinto(buffer[filled : filled + _CHUNK])) is None:
                raise ArgumentError("the source must be a blocking file, opened in binary mode")
            if not count:
                break
            filled += count
            hashed += self._md5.offer(buffer[hashed:filled])
            if arrived:
                arrived(filled)
        self._total += filled
        self._require_promised_size(has_ended=filled < len(buffer))
        self._md5.offer(buffer[hashed:filled], is_last=True)
        return filled

    @property
    def md5(self) -> str:
        return self._md5.hexdigest()

    def require_sound(self) -> None:
        """For the end of the source."""
        self.require_unchanged()
        if self._expected_md5 and self._expected_md5.lower() != self.md5:
            raise DigestError(
                f"the data has the MD5 {self.md5}, not {self._expected_md5}, so nothing was stored"
            )

    def close(self) -> None:
        self._md5.close()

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

    def _require_promised_size(self, *, has_ended: bool) -> None:
        size = self.promised_size
        if size is not None and (self._total > size or (has_ended and self._total < size)):
            raise ArgumentError(f"the data does not have {size:,} bytes, so nothing was stored")

    def _status(self) -> os.stat_result | None:
        with suppress(AttributeError, OSError, ValueError):
            if stat.S_ISREG((status := os.fstat(self._file.fileno())).st_mode):
                self._file.tell()
                return status
        return None


@contextmanager
def open_source(
    source: PathOrFile, md5: str | None = None, size: int | None = None
) -> Iterator[Source]:
    with (
        open(source, "rb")
        if isinstance(source, str | os.PathLike)
        else nullcontext(source) as file,
        closing(Source(file, md5, size)) as opened,
    ):
        yield opened


def _own_readinto(file: BinaryIO) -> Callable[[memoryview], int | None] | None:
    """It saves a copy. But a wrapper that changes or counts what `read` gives may not cover it."""
    is_plain = getattr(type(file), "read", None) in _PLAIN_READS
    is_patched = "read" in getattr(file, "__dict__", ())
    return getattr(file, "readinto", None) if is_plain and not is_patched else None


def _read_and_copy(file: BinaryIO, buffer: memoryview) -> int | None:
    if not isinstance(chunk := file.read(len(buffer)), bytes | bytearray):
        return None
    buffer[: len(chunk)] = chunk
    return len(chunk)


def _has_changed(before: os.stat_result, after: os.stat_result) -> bool:
    def differs(*fields: str) -> bool:
        return any(getattr(before, field) != getattr(after, field) for field in fields)

    # ctime catches a writer that puts mtime back, unless something harmless explains it.
    touched = differs("st_ctime_ns") and not differs("st_nlink", "st_mode", "st_uid", "st_gid")
    return touched or differs("st_size", "st_mtime_ns")
