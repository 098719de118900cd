"""Buffers that are used again, since fresh pages cost the system about as much as a read."""

import ctypes
import mmap
import weakref
from collections import deque
from contextlib import suppress

from coopmsr_s3._node.buffers import allocate

_GRAIN = 256 << 10
_LARGEST = 9 << 20
_MOST_IDLE = 32 << 20

# It takes no lock, since a buffer may come back from the garbage collector on any thread.
_idle: deque[mmap.mmap] = deque()


def borrow(size: int) -> memoryview:
    """Holds any old bytes. It goes back only when no view of it is left, so neither a read that
    was given up nor a destination that keeps a piece can meet its next use.
    """
    if not _GRAIN <= size <= _LARGEST:
        return allocate(size)
    memory = _take(size + -size % _GRAIN)
    loan = (ctypes.c_char * len(memory)).from_buffer(memory)
    weakref.finalize(loan, _give_back, memory).atexit = False
    return memoryview(loan).cast("B")[:size]


def _take(size: int) -> mmap.mmap:
    for memory in reversed(_idle.copy()):
        if len(memory) == size:
            with suppress(ValueError):  # Another thread was quicker.
                _idle.remove(memory)
                return memory
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def _give_back(memory: mmap.mmap) -> None:
    _idle.append(memory)
    with suppress(IndexError):
        while sum(map(len, _idle.copy())) > _MOST_IDLE:
            _idle.popleft()
