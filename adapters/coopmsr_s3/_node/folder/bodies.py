"""The files of large bodies. Each is written once, under a random name, and ends with its record.

A file is on the disk before the index names it, and goes only after the index has let go of it.
Its writer holds a lock on it meanwhile. So one that is neither named nor locked is a leftover.
"""

import fcntl
import io
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import NamedTuple

from coopmsr_s3._errors import IndexDamaged
from coopmsr_s3._node.bucket import Span, raise_if_ours
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.index.records import Record
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.uncached import write_uncached
from coopmsr_s3._node.folder.watchdog import beat

_PIECE = 1 << 20
_MOST_UNSYNCED = 16 << 20  # So that no sync takes long enough to look like a hang.
_WINDOW = 4 << 20
_LONGEST_TRAILER = 4096
_COARSEST_TIME_NS = 3 * 10**9  # Of any file system. Two changes this close may have one time.
_NAMES_AT_ONCE = 500
_NAME = re.compile(r"[0-9a-f]{24}")


def new_name() -> str:
    return secrets.token_hex(12)


class Claim(NamedTuple):
    record: Record | None
    """None unless the file is whole."""


class Bodies:
    def __init__(self, layout: Layout, *, is_rarely_read: bool = False) -> None:
        self._is_rarely_read = is_rarely_read
        self._top = layout.bodies
        self._synced_top: tuple[int, int, int] | None = None

    def path(self, name: str) -> str:
        return os.path.join(self._top, name[:2], name)

    @contextmanager
    def written(
        self, record: Record, content: memoryview, advance: Callable[[int], None]
    ) -> Iterator[Callable[[], None]]:
        """Yield a function that raises if the file is no longer in the folder."""
        path = self.path(record.file)
        folder = os.path.dirname(path)
        if not os.path.isdir(folder):
            files.make_folder(self._top)
            files.make_folder(folder, synced=False)
        with _created_and_locked(path) as file:
            try:
                start = write_uncached(file, content, advance) if self._is_rarely_read else 0
                _write(file, content[start:], advance)
                _write(file, memoryview(_trailer(record)), advance)
                os.fsync(file)
                files.sync(folder)
                self._sync_top()  # Whoever made the folder may not have got this far.
                beat()
            except BaseException:
                self.discard(record.file)
                raise

            def require() -> None:
                os.stat(path)

            yield require

    def discard(self, name: str) -> None:
        """gc gets any that stays."""
        with suppress(OSError):
            os.unlink(self.path(name))

    def size_of(self, record: Record) -> int | None:
        """Of the body that its file really has: 0 if there is none, None if that is unknown."""
        with _unless_unreadable():
            return max(0, (files.size_of(self.path(record.file)) or 0) - len(_trailer(record)))
        return None

    def open(self, record: Record, span: Span | None) -> "BodyReader":
        return BodyReader(self.path(record.file), len(_trailer(record)), span)

    def names(self) -> Iterator[list[str]]:
        """Of all files, some at a time."""
        for start in sorted(os.listdir(self._top)) if os.path.isdir(self._top) else ():
            with _unless_unreadable(), os.scandir(os.path.join(self._top, start)) as found:
                names = (e.name for e in found if _NAME.fullmatch(e.name) and e.name[:2] == start)
                while some := list(islice(names, _NAMES_AT_ONCE)):
                    yield some
            beat()

    @contextmanager
    def claimed(self, name: str) -> Iterator[Claim | None]:
        """None if the file has gone, cannot be read, or is still being written."""
        with ExitStack() as stack:
            claim = None
            with _unless_unreadable():
                file = stack.enter_context(files.opened(self.path(name)))
                if files.try_to_lock(file) and os.fstat(file).st_nlink:
                    claim = Claim(_record_in(file, name))
            yield claim
        beat()

    def _sync_top(self) -> None:
        """Unless it is as we last synced it. Even then a sync would commit the whole journal."""
        now, found = time.time_ns(), os.stat(self._top)
        if (state := (found.st_dev, found.st_ino, found.st_ctime_ns)) != self._synced_top:
            files.sync(self._top)
            self._synced_top = state if now - found.st_ctime_ns > _COARSEST_TIME_NS else None


@contextmanager
def _unless_unreadable() -> Iterator[None]:
    """One bad file must not take its whole node out."""
    try:
        yield
    except OSError as error:
        raise_if_ours(error)


def _record_in(file: int, name: str) -> Record | None:
    size = os.fstat(file).st_size
    tail = os.pread(file, _LONGEST_TRAILER, max(0, size - _LONGEST_TRAILER))
    try:
        record = Record.load(tail.removesuffix(b"\n").rpartition(b"\n")[2])
    except IndexDamaged:
        return None
    return record if record.file == name and record.size + len(_trailer(record)) == size else None


class BodyReader:
    """The kernel reads ahead within the span, and never past it."""

    def __init__(self, path: str, trailer_size: int, span: Span | None) -> None:
        self._file = io.FileIO(path)
        self.size = max(0, os.fstat(self._file.fileno()).st_size - trailer_size)
        self._position, end = span or (0, self.size)
        self._end = min(end, self.size)
        self._announced = self._position if span else self._end
        if span:
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)

    @property
    def left(self) -> int:
        return self._end - self._position

    def readinto(self, buffer: memoryview) -> int:
        file, buffer = self._file.fileno(), buffer[: self.left]
        ahead = min(self._position + _WINDOW, self._end)
        if len(buffer) < self.left and self._announced < ahead:
            os.posix_fadvise(file, self._announced, ahead - self._announced, os.POSIX_FADV_WILLNEED)
            self._announced = ahead
        count = os.preadv(file, [buffer], self._position)
        self._position += count
        if not self.left:
            self.close()  # Here it takes no thread of its own.
        return count

    @property
    def is_open(self) -> bool:
        return not self._file.closed

    def close(self) -> None:
        self._file.close()


@contextmanager
def _created_and_locked(path: str) -> Iterator[int]:
    while True:
        with files.opened(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if os.fstat(file).st_nlink:  # Or gc saw it before it was locked.
                yield file
                return


def _trailer(record: Record) -> bytes:
    return b"\n%b\n" % record.dump()


def _write(file: int, content: memoryview, advance: Callable[[int], None]) -> None:
    unsynced = 0
    while content:
        if unsynced >= _MOST_UNSYNCED:
            os.fsync(file)
            unsynced = 0
        count = os.write(file, content[:_PIECE])
        content, unsynced = content[count:], unsynced + count
        beat()  # If this write was given up, its caller may have filled the buffer anew.
        advance(count)
