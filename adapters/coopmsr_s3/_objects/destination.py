"""Where a get writes: a file that appears whole or not at all, or a stream."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


class Destination:
    def __init__(self, file: BinaryIO, *, is_ours: bool) -> None:
        self.written = 0
        self._file = file
        self._is_ours = is_ours

    def write(self, chunk: memoryview) -> None:
        while chunk:
            count = self._file.write(chunk)  # An unbuffered file may take only a part.
            if count is None:
                raise BlockingIOError(errno.EAGAIN, "the destination must be a blocking file")
            self.written += count
            chunk = chunk[count:]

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
    try:
        mode = os.stat(target).st_mode
    except FileNotFoundError:
        mode = None
    if os.fspath(target).endswith("/") or not (mode is None or stat.S_ISREG(mode)):
        with open(target, "wb") as device:  # A pipe or a device must not be replaced.
            yield Destination(device, is_ours=False)
        return

    path = Path(target).resolve()
    partial = path.with_name(f".coopmsr-{secrets.token_hex(8)}.partial")
    try:
        with _create(partial, target) as file:
            if mode is not None:
                os.fchmod(file.fileno(), stat.S_IMODE(mode))
            yield Destination(file, is_ours=True)
            file.flush()
            os.fsync(file.fileno())
            if not partial.exists():
                _give_name(file, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
