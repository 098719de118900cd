"""put -r."""

import os
import stat
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from coopmsr_s3._catalog.joining.labelling import label_nodes
from coopmsr_s3._catalog.listings import BOTH_TREES
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._catalog.verdict import is_firm
from coopmsr_s3._config import FolderTable
from coopmsr_s3._errors import StoreError
from coopmsr_s3._folders import files
from coopmsr_s3._folders.batch import Batch, failure
from coopmsr_s3._folders.clashes import clash_at_the_top, find_clash
from coopmsr_s3._format.names import check_key
from coopmsr_s3._objects import writing
from coopmsr_s3._objects.listing import current_objects
from coopmsr_s3._objects.source import open_source
from coopmsr_s3._reports import FileResult, FolderReport
from coopmsr_s3._upkeep.survey import survey


class _File(NamedTuple):
    key: str
    path: str
    stored: Scanned | None = None


def put_folder(batch: Batch, folder: str, *, force: bool) -> FolderReport:
    top = _sorted_entries(folder)
    start = os.path.realpath(folder)
    # Storing what the nodes hold would never end.
    own = {
        os.path.join(folder, os.path.relpath(os.path.realpath(node.path), start))
        for node in batch.roster.config.node
        if isinstance(node, FolderTable)
    }
    if not batch.dry_run:
        call_roll(batch.roster)
        batch.roster.require(batch.roster.config.write_quorum, "put")
        label_nodes(batch.roster, upgrade=True)

    def work(item: _File | FileResult) -> FileResult:
        if isinstance(item, FileResult):
            return item
        try:
            return _put_file(batch, item._replace(stored=None) if force else item)
        except (StoreError, OSError) as error:
            return failure(item.key, item.path, error)

    return batch.run(work, _with_objects(batch, folder, _walk(top, batch.prefix, own)))


def _sorted_entries(folder: str) -> list[os.DirEntry[str]]:
    """In the reverse order of the keys that they lead to."""
    with os.scandir(folder) as entries:
        return sorted(
            entries, key=lambda e: e.name + "/" * e.is_dir(follow_symlinks=False), reverse=True
        )


def _walk(
    top: list[os.DirEntry[str]], prefix: str, nodes: set[str]
) -> Iterator[_File | FileResult]:
    unvisited = [(prefix + entry.name, entry) for entry in top]
    while unvisited:
        key, entry = unvisited.pop()
        try:
            if entry.is_file(follow_symlinks=False):
                yield _File(key, entry.path)
            elif not entry.is_dir(follow_symlinks=False):
                kind = "a symbolic link" if entry.is_symlink() else "a special file"
                yield FileResult(key, entry.path, "skipped", reason=kind)
            elif entry.path in nodes:
                yield FileResult(key, entry.path, "skipped", reason="a node of this store")
            elif inner := _sorted_entries(entry.path):
                unvisited += [(f"{key}/{child.name}", child) for child in inner]
            else:
                yield FileResult(key, entry.path, "skipped", reason="an empty folder")
        except OSError as error:
            yield failure(key, entry.path, error)


def _with_objects(
    batch: Batch, folder: str, items: Iterator[_File | FileResult]
) -> Iterator[_File | FileResult]:
    """Gives each file its object, and adds the clashes of the objects that have no file."""
    objects = (found for found, _ in current_objects(batch.roster, batch.prefix, BOTH_TREES))
    stored, last_clash = next(objects, None), None

    def clashes_before(key: str | None) -> Iterator[FileResult]:
        nonlocal stored, last_clash
        while stored and (key is None or stored.listing.key < key):
            clash = find_clash(folder, batch.prefix, stored.listing.key)
            if clash and clash != last_clash:
                yield (last_clash := clash)
            stored = next(objects, None)

    yield from clash_at_the_top(batch.roster, folder, batch.prefix)
    for item in items:
        if isinstance(item, _File):
            yield from clashes_before(item.key)
            if stored and stored.listing.key == item.key:
                item = item._replace(stored=stored)
        yield item
    yield from clashes_before(None)


def _put_file(batch: Batch, item: _File) -> FileResult:
    check_key(item.key)
    with files.open_regular(item.path) as file, open_source(file) as source:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode):
            return FileResult(item.key, item.path, "skipped", reason="a special file")
        if item.stored and _is_stored(file, status, item.stored):
            return FileResult(item.key, item.path, "unchanged", status.st_size)
        if not batch.dry_run:
            metadata = files.time_as_metadata(status)
            with batch.room_for(status.st_size):
                writing.put(batch.new_roster(item.key), item.key, source, metadata, batch.progress)
    return FileResult(item.key, item.path, "done", status.st_size)


def _is_stored(file: BinaryIO, status: os.stat_result, stored: Scanned) -> bool:
    """A write that failed may be readable, and is still not as safe as one that succeeded."""
    roster, listing = stored.roster, stored.listing
    if listing.commits[0][0].name.size != status.st_size or not is_firm(listing, roster.config):
        return False
    found = survey(roster, listing)
    manifest = found.current.manifest if found.current and found.is_readable else None
    if not manifest or files.time_in(manifest.metadata) != status.st_mtime_ns:
        return False
    if is_same := files.has_content(file, manifest):
        roster.log.extend(found.problems)
    return is_same
