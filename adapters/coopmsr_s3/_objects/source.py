"""Where a put reads: a file that must not change meanwhile, or a stream."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from coopmsr_s3._errors import ArgumentError, StoreError


class Source:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._before = self._status()
        self.size = self._before.st_size - file.tell() if self._before else 0
        """The bytes that are known to be coming."""

    def fill(self, buffer: memoryview) -> int:
        """Return the number of bytes read, which falls short only at the end."""
        filled = 0
        while filled < len(buffer):
            chunk = self._file.read(min(len(buffer) - filled, 1 << 20))
            if not isinstance(chunk, bytes | bytearray):
                raise ArgumentError("the source must be a blocking file, opened in binary mode")
            if not chunk:
                break
            buffer[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return filled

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
def open_source(source: str | os.PathLike[str] | BinaryIO) -> Iterator[Source]:
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            yield Source(file)
    else:
        yield Source(source)


def _has_changed(before: os.stat_result, after: os.stat_result) -> bool:
    def differs(*fields: str) -> bool:
        return any(getattr(before, field) != getattr(after, field) for field in fields)

    # ctime catches a writer that puts mtime back, unless something harmless explains it.
    touched = differs("st_ctime_ns") and not differs("st_nlink", "st_mode", "st_uid", "st_gid")
    return touched or differs("st_size", "st_mtime_ns")
