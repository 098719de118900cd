"""Memory for shards."""

import mmap
from contextlib import suppress

_MAPPED_FROM = 1 << 20


def allocate(size: int) -> memoryview:
    """Zeros. Large buffers take memory only once written, and give it back as soon as dropped."""
    if size < _MAPPED_FROM:
        return memoryview(bytearray(size))
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # Fewer page faults, where the system offers it.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)
