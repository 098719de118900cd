"""Where a get writes: a file that appears whole or not at all, or a stream."""

import errno
import os
import re
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Reserve = Callable[[int, bool], bool]
"""Given all the bytes that a call is to hold, and whether to wait for them, tells if it may."""

_MOST_LINKS = 40
_ACL = "system.posix_acl_access"


class Destination:
    def __init__(self, file: BinaryIO, *, is_ours: bool) -> None:
        self.written = 0
        self.reserve: Reserve = _grant
        self._file = file
        self._is_ours = is_ours

    @property
    def is_sparing(self) -> bool:
        """Whether others have a use for memory that is given back."""
        return self.reserve is not _grant

    def write(self, chunk: memoryview) -> None:
        while chunk:
            chunk = chunk[self.write_some(chunk) :]

    def write_some(self, chunk: memoryview) -> int:
        """An unbuffered file may take only a part."""
        if (count := self._file.write(chunk)) is None:
            raise BlockingIOError(errno.EAGAIN, "the destination must be a blocking file")
        self.written += count
        return count

    def rewind(self) -> bool:
        """Take back all that was written, if that can be done."""
        if self._is_ours:
            self.written = self._file.seek(0)
            self._file.truncate()
        return not self.written


@contextmanager
def open_destination(target: str | os.PathLike[str] | BinaryIO) -> Iterator[Destination]:
    if not isinstance(target, str | os.PathLike):
        yield Destination(target, is_ours=False)
        return
    if (descriptor := _own_descriptor(target)) is not None:
        with open(descriptor, "wb", closefd=False) as stream:
            yield Destination(stream, is_ours=False)
        return
    try:
        old = os.stat(target)
    except FileNotFoundError:
        old = None
    if os.fspath(target).endswith("/") or (old and not stat.S_ISREG(old.st_mode)):
        with open(target, "wb") as device:  # A pipe or a device must not be replaced.
            yield Destination(device, is_ours=False)
        return

    path = Path(target).resolve()
    partial = path.with_name(f".coopmsr-{secrets.token_hex(8)}.partial")
    try:
        with _create(partial, target) as file:
            if old:
                os.fchmod(file.fileno(), old.st_mode & 0o700)
            yield Destination(file, is_ours=True)
            file.flush()
            if old:  # Last, since a write clears the setuid bit.
                _inherit(file.fileno(), path, old)
            os.fsync(file.fileno())
            if not partial.exists():
                _give_name(file, partial)
        partial.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            error.filename = os.fspath(target)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _grant(size: int, wait: bool) -> bool:
    return True


def _own_descriptor(target: str | os.PathLike[str]) -> int | None:
    """The number that a path such as /dev/stdout stands for. Opened by name, a file that it leads
    to would be replaced, or written from its start.
    """
    path = os.path.abspath(target)
    own = re.compile(rf"(?:/dev|/proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)")
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        path = os.path.join(os.path.realpath(folder), name)
        if found := own.fullmatch(path):
            return int(found[1])
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return None


def _inherit(descriptor: int, path: Path, old: os.stat_result) -> None:
    """Give the new file the old one's owner, group, ACL and mode, as far as we may."""
    for owner, group in ((old.st_uid, -1), (-1, old.st_gid)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    new, mode = os.fstat(descriptor), stat.S_IMODE(old.st_mode)
    if new.st_uid != old.st_uid:
        mode &= ~stat.S_ISUID
    if new.st_gid != old.st_gid:  # Another group gets no more than everybody had.
        mode &= ~(stat.S_ISGID | stat.S_IRWXG & ~(mode << 3))
    with suppress(AttributeError, OSError):
        os.setxattr(descriptor, _ACL, os.getxattr(path, _ACL))
    os.fchmod(descriptor, mode)


def _create(partial: Path, target: str | os.PathLike[str]) -> BinaryIO:
    # A file with no name leaves nothing behind even after kill -9.
    if os.path.isdir("/proc/self/fd"):
        with suppress(AttributeError, OSError):
            return open(os.open(partial.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    try:
        return partial.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(target)) from None


def _give_name(file: BinaryIO, path: Path) -> None:
    descriptors = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(file.fileno()), path, src_dir_fd=descriptors, follow_symlinks=True)
    finally:
        os.close(descriptors)
