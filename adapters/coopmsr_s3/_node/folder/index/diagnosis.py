"""What an error of SQLite's says about the index, or about its disk."""

import errno
import os
import resource
import sqlite3
import tempfile
from contextlib import suppress

from coopmsr_s3._node.folder.faults import os_error
from coopmsr_s3._node.folder.index.records import damaged
from coopmsr_s3._node.folder.layout import Layout

SQLITE_ERRORS = (sqlite3.DatabaseError, UnicodeDecodeError)
"""The second is of a message that quotes damaged text."""
_FEW_DESCRIPTORS = 64
_OF_THE_DISK = ("disk I/O error", "unable to open", "attempt to write a readonly")


def is_full(error: Exception) -> bool:
    return str(error) == "database or disk is full"


def is_damage(error: Exception) -> bool:
    """Python 3.10 gives only the message."""
    is_ours = isinstance(error, sqlite3.ProgrammingError)
    return not (is_ours or is_full(error) or str(error).startswith(_OF_THE_DISK))


def diagnose(error: Exception, layout: Layout) -> Exception:
    """SQLite keeps the system's error to itself, so try what it will have tried."""
    if is_damage(error):
        return damaged()
    if is_full(error):
        return os_error(errno.ENOSPC)
    if not str(error).startswith(_OF_THE_DISK):
        return error
    try:
        if str(error).startswith("unable to open") and _is_short_of_descriptors():
            return os_error(errno.EMFILE)
        for path in filter(os.path.exists, (layout.index, layout.journal)):
            os.close(os.open(path, os.O_RDWR))
        with tempfile.TemporaryFile(dir=layout.folder, buffering=0) as probe:
            probe.write(bytes(4096))
            os.fsync(probe.fileno())
    except OSError as cause:
        return cause
    return os_error(errno.EIO)


def _is_short_of_descriptors() -> bool:
    """Other threads may have closed some since."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(FileNotFoundError):
        return len(os.listdir("/proc/self/fd")) + _FEW_DESCRIPTORS > limit
    return False
