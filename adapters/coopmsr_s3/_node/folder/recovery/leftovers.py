"""Frees what a crash or a mended index has left in a folder."""

import os
import time
from functools import partial
from sqlite3 import Connection

from coopmsr_s3._node.bucket import Leftovers
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.bodies import Bodies
from coopmsr_s3._node.folder.index import tables
from coopmsr_s3._node.folder.index.access import Index
from coopmsr_s3._node.folder.index.records import Record, damaged
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.room import KEPT_BACK, has_room

_DAMAGED_INDEX_SECONDS = 30 * 86400


def free_leftovers(layout: Layout, index: Index, bodies: Bodies, *, dry_run: bool) -> Leftovers:
    """It needs no clock, since a file that is being written is locked."""
    sizes = []

    def free(path: str) -> None:
        if index.is_damaged():  # What it has lost would look like leftovers.
            raise damaged()
        if (size := files.size_of(path)) is not None:
            sizes.append(size)
            if not dry_run:
                files.remove(path)

    for names in bodies.names():
        for name in index.read(partial(tables.unknown_files, names=names)) or ():
            with bodies.claimed(name) as claim:
                if claim and _is_unnamed(index, name, claim.record):
                    free(bodies.path(name))
    if os.path.exists(layout.damaged_index) and not _is_worth_keeping(layout):
        free(layout.damaged_index)
    return Leftovers(len(sizes), sum(sizes))


def _is_worth_keeping(layout: Layout) -> bool:
    """If many nodes were mended at once, a damaged index may have the last copy of a name."""
    age = time.time() - os.stat(layout.damaged_index).st_ctime
    return age < _DAMAGED_INDEX_SECONDS and has_room(layout.folder, 2 * KEPT_BACK)


def _is_unnamed(index: Index, name: str, own: Record | None) -> bool:
    """Asked once its writer has ended. Both tables must agree, since one may be damaged."""

    def ask(database: Connection) -> bool:
        listed = own and tables.find(database, own.path)
        return bool(tables.unknown_files(database, [name])) and not (listed and listed.file == name)

    return bool(index.read(ask))
