"""Memory for shards."""

import mmap
from collections.abc import Callable
from contextlib import suppress

_MAPPED_FROM = 1 << 20
_HUGE_PAGE = 2 << 20


def allocate(size: int) -> memoryview:
    """Zeros. Large buffers take memory only once written, and give it back as soon as dropped."""
    if size < _MAPPED_FROM:
        return memoryview(bytearray(size))
    memory = mmap.mmap(-1, size + -size % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # Fewer page faults, where the system offers it.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)[:size]


def read_up_to(readinto: Callable[[memoryview], int], limit: int) -> bytes:
    content, block = bytearray(), memoryview(bytearray(min(limit, 64 << 10)))
    while len(content) < limit and (count := readinto(block[: limit - len(content)])):
        content += block[:count]
    return bytes(content)
