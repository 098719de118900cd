"""What an error of the file system means for a node."""

import errno
import os

from coopmsr_s3._errors import MAKE_ROOM, NodeFull, NodeRefused, NoSuchBucket
from coopmsr_s3._node.bucket import AttemptFailed, Trouble, raise_if_ours


def os_error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def full() -> NodeFull:
    return NodeFull(f"is full. {MAKE_ROOM}")


def read_only() -> NodeRefused:
    return NodeRefused("is on a read-only file system. Check the kernel's log, and remount it")


def missing() -> NoSuchBucket:
    return NoSuchBucket(
        "has no such folder. Mount its disk. If the disk is new, create the folder with "
        "`coopmsr init`"
    )


def explain(error: OSError) -> AttemptFailed | NodeRefused:
    raise_if_ours(error)
    match error.errno:
        case errno.ENOSPC | errno.EDQUOT:
            return full()
        case errno.EROFS:
            return read_only()
        case errno.EACCES | errno.EPERM:
            advice = "Give the folder to the store's user, with `chown -R`"
            return AttemptFailed(Trouble.REFUSED, f"cannot be used: {error.strerror}. {advice}")
        case errno.ENOENT:
            return AttemptFailed(Trouble.BROKEN, "had its files taken away while it was at work")
    cause = f"has a failing disk: {error.strerror}. Check the kernel's log"
    return AttemptFailed(Trouble.UNREADABLE, cause)
