"""Writes past the page cache. Filling that costs more than coding, and pushes out what is read."""

import errno
import fcntl
import os
from collections.abc import Callable

from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.folder.watchdog import beat

_LEAST = 1 << 20
_STEP = 2 << 20
_SECTOR = 4096


def write_uncached(file: int, content: memoryview, advance: Callable[[int], None]) -> int:
    """Write the start of `content` to an empty file, and return its length. The caller writes the
    rest, which is all of it if the file system cannot do this.
    """
    if len(content) < _LEAST:
        return 0
    written, end = 0, len(content) - len(content) % _SECTOR
    aligned, flags = allocate(min(_STEP, end)), fcntl.fcntl(file, fcntl.F_GETFL)
    try:
        fcntl.fcntl(file, fcntl.F_SETFL, flags | os.O_DIRECT)
        while piece := content[written:end][:_STEP]:
            aligned[: len(piece)] = piece
            count = os.write(file, aligned[: len(piece)])
            written += count
            beat()
            advance(count)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    finally:
        fcntl.fcntl(file, fcntl.F_SETFL, flags)
    return written
