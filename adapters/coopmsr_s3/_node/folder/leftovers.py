"""Frees what a crash or a mended index has left in a folder."""

import os
from functools import partial
from sqlite3 import Connection

from coopmsr_s3._node.bucket import Leftovers
from coopmsr_s3._node.folder import files, tables
from coopmsr_s3._node.folder.bodies import Bodies, record_in
from coopmsr_s3._node.folder.index import Index
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.records import damaged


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
            with bodies.claimed(name) as file:
                if file is not None and _is_unnamed(index, file, name):
                    free(bodies.path(name))
    if os.path.exists(layout.damaged_index):
        free(layout.damaged_index)
    return Leftovers(len(sizes), sum(sizes))


def _is_unnamed(index: Index, file: int, name: str) -> bool:
    """Asked once its writer has ended. Both tables must agree, since one may be damaged."""
    own = record_in(file, name)

    def ask(database: Connection) -> bool:
        listed = own and tables.find(database, own.path)
        return bool(tables.unknown_files(database, [name])) and not (listed and listed.file == name)

    return bool(index.read(ask))
