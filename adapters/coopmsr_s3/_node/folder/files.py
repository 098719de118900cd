"""Files and folders that are private, and that outlast a power cut."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def opened(path: str, flags: int = os.O_RDONLY) -> Iterator[int]:
    descriptor = os.open(path, flags | os.O_NOFOLLOW if flags & os.O_CREAT else flags, 0o600)
    try:
        if flags & os.O_CREAT:
            _inherit_owner(path, descriptor)
        yield descriptor
    finally:
        with suppress(OSError):  # A forked child would keep the lock.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def make_folder(path: str, *, synced: bool = True) -> None:
    """Its parent must be there, and is `synced` if the folder is new."""
    with suppress(FileExistsError):
        os.mkdir(path, 0o700)
        with opened(path, os.O_DIRECTORY | os.O_NOFOLLOW) as descriptor:
            _inherit_owner(path, descriptor)
        if synced:
            sync(os.path.dirname(path))


def sync(path: str) -> None:
    with opened(path) as descriptor:
        os.fsync(descriptor)


def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path)


def read_short(path: str) -> bytes:
    """Nothing, if there is no such file."""
    with suppress(FileNotFoundError), opened(path) as file:
        return os.read(file, 4096)
    return b""


def write_short(path: str, content: bytes) -> None:
    """In place. Its name is safe only once its folder is synced."""
    with opened(path, os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, content)
        os.ftruncate(file, len(content))
        os.fsync(file)


def size_of(path: str) -> int | None:
    try:
        return os.stat(path).st_size
    except FileNotFoundError:
        return None


def try_to_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _inherit_owner(path: str, descriptor: int) -> None:
    """Or a repair under sudo would leave files that the store's own user cannot read."""
    if os.geteuid() == 0 and (parent := os.stat(os.path.dirname(path))).st_uid:
        os.fchown(descriptor, parent.st_uid, parent.st_gid)
