"""get -r."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from coopmsr_s3._catalog.current import Commit, read_commit
from coopmsr_s3._catalog.listings import ListedName
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import DataLostError, NotFoundError, StoreError, UnavailableError
from coopmsr_s3._folders import files
from coopmsr_s3._folders.batch import Batch, failure
from coopmsr_s3._format.names import MANIFESTS
from coopmsr_s3._objects import reading
from coopmsr_s3._objects.destination import open_destination
from coopmsr_s3._objects.listing import current_objects
from coopmsr_s3._reports import FileResult, FolderReport, ObjectInfo

_TIME_GRAIN = 2 * 10**9  # Nanoseconds. Some file systems keep times no finer.


class _Object(NamedTuple):
    roster: Roster
    copies: list[ListedName]
    below: str | None
    """The key of an object that takes the name of one of its folders."""


def get_folder(batch: Batch, folder: str) -> FolderReport:
    if not folder or (os.path.lexists(folder) and not os.path.isdir(folder)):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), folder)

    def work(item: _Object) -> FileResult:
        key = item.copies[0].name.key
        try:
            if item.below:
                raise StoreError(f"it needs a folder where {item.below!r} is a file")
            return _get_object(batch, folder, item.roster, item.copies)
        except (StoreError, OSError, UnicodeError) as error:
            return failure(key, None, error)

    return batch.require_any(batch.run(work, _objects(batch)))


def _objects(batch: Batch) -> Iterator[_Object]:
    starts: list[str] = []  # The earlier keys that this one starts with.
    for (roster, listing, *_), copies in current_objects(batch.roster, batch.prefix, (MANIFESTS,)):
        key = listing.key
        starts = [start for start in starts if key.startswith(start)]
        below = next((start for start in starts if key[len(start)] == "/"), None)
        yield _Object(roster, copies, below)
        if not key.endswith("/"):
            starts.append(key)


def _get_object(batch: Batch, folder: str, roster: Roster, copies: list[ListedName]) -> FileResult:
    key, size = copies[0].name.key, copies[0].name.size or 0
    *parents, name = key[len(batch.prefix) :].split("/")
    is_a_folder = not (name or size)  # As S3 clients make them.
    steps = parents if is_a_folder else [*parents, name]
    if any(step in ("", ".", "..") or "\0" in step for step in steps):
        raise StoreError("its key is no path inside the folder. Get it by itself")
    path = os.path.join(folder, *steps)
    if is_a_folder:
        was_there = os.path.isdir(path)
        _enter(folder, parents, create=not batch.dry_run)
        return FileResult(key, path, "unchanged" if was_there else "done")
    _enter(folder, parents, create=not batch.dry_run)
    commit = read_commit(roster, copies)
    if _exists(path, stat.S_IFREG) and _is_there(path, commit):
        return FileResult(key, path, "unchanged", size)
    if not batch.dry_run:
        with batch.room_for(size):
            info = _write_file(batch, roster, commit, path)
        os.utime(path, ns=(_time_of(info),) * 2)
        size = info.size
    return FileResult(key, path, "done", size)


def _enter(folder: str, parents: list[str], *, create: bool) -> None:
    if create:
        os.makedirs(folder, exist_ok=True)
    for parent in parents:
        folder = os.path.join(folder, parent)
        if not _exists(folder, stat.S_IFDIR) and create:
            with suppress(FileExistsError):
                os.mkdir(folder)


def _exists(path: str, kind: int) -> bool:
    """Anything of another kind is refused: a link could lead out of the folder."""
    try:
        found = stat.S_IFMT(os.lstat(path).st_mode)
    except FileNotFoundError:
        return False
    if found != kind:
        kinds = {stat.S_IFLNK: "symbolic link", stat.S_IFDIR: "folder", stat.S_IFREG: "file"}
        raise StoreError(f"the {kinds.get(found, 'special file')} {path!r} is in its way")
    return True


def _is_there(path: str, commit: Commit) -> bool:
    if not (manifest := commit.manifest):
        return False
    wanted = _time_of(reading.object_info(commit, manifest))
    try:
        with files.open_regular(path) as file:
            error = abs(os.fstat(file.fileno()).st_mtime_ns - wanted)
            return error < _TIME_GRAIN and files.has_content(file, manifest)
    except PermissionError:
        return False


def _time_of(info: ObjectInfo) -> int:
    stored = files.time_in(info.metadata)
    return int(info.modified.timestamp()) * 10**9 if stored is None else stored


def _write_file(batch: Batch, roster: Roster, commit: Commit, path: str) -> ObjectInfo:
    """What the listing showed, which saves a request on each node, or else what is current."""
    key = commit.name.key
    with open_destination(path) as target:
        request = (target, _whole, batch.progress)
        try:
            return reading.copy_out(roster, key, commit, *request)
        except (DataLostError, NotFoundError, UnavailableError):
            target.rewind()
            return reading.get(lambda: batch.new_roster(key), key, *request)


def _whole(_: ObjectInfo) -> tuple[int, None]:
    return 0, None
