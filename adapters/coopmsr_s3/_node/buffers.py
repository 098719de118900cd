"""Memory for shards."""

import io
import mmap
from contextlib import suppress
from typing import Any

_MAPPED_FROM = 1 << 20


def allocate(size: int) -> memoryview:
    """Zeros. Large buffers take memory only once written, and give it back as soon as dropped."""
    if size < _MAPPED_FROM:
        return memoryview(bytearray(size))
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # Fewer page faults, where the system offers it.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)


class BufferReader(io.RawIOBase):
    """Lets boto3 send a buffer as a file. BytesIO would copy it."""

    def __init__(self, content: bytes | memoryview) -> None:
        self._content = memoryview(content)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, len(self._content))[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        chunk = self._content[self._position : self._position + len(buffer)]
        buffer[: len(chunk)] = chunk
        self._position += len(chunk)
        return len(chunk)

    def close(self) -> None:
        self._content = memoryview(b"")  # boto3's request objects outlive the request.
        super().close()
