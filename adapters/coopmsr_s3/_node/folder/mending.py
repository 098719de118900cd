"""Makes a new index from what can be read of a damaged one, and from the files of large bodies.

The old one goes on serving what it can meanwhile, and takes no changes.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from sqlite3 import Connection

from coopmsr_s3._errors import NodeRefused
from coopmsr_s3._node.folder import files, tables
from coopmsr_s3._node.folder.bodies import Bodies, record_in
from coopmsr_s3._node.folder.diagnosis import SQLITE_ERRORS, diagnose
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.salvage import Saved, can_be_outdated, read_damaged, safe_to_keep
from coopmsr_s3._node.folder.watchdog import beat

_ROWS_BETWEEN_SYNCS = 1024


def mend(layout: Layout, bodies: Bodies, is_damaged: Callable[[], bool]) -> None:
    """A crash at any point leaves it damaged, or mended."""
    with files.opened(layout.folder) as folder:
        if not files.try_to_lock(folder):
            raise NodeRefused("is having its index mended by another repair. Try again later")
        if not is_damaged():
            return
        with files.opened(layout.home) as home:
            fcntl.flock(home, fcntl.LOCK_EX)
            with files.opened(layout.damage_note, os.O_WRONLY | os.O_CREAT):
                os.fsync(home)
            fcntl.flock(home, fcntl.LOCK_UN)
            try:
                _build(layout, bodies)
            except BaseException:
                with suppress(OSError):
                    files.remove(layout.new_index)
                raise
            fcntl.flock(home, fcntl.LOCK_EX)
            beat()
            _swap(layout, home)


def _swap(layout: Layout, home: int) -> None:
    files.remove(layout.journal)  # It is the old one's, and must never be played into the new.
    if os.path.exists(layout.index):
        files.remove(layout.damaged_index)
        os.link(layout.index, layout.damaged_index)
    os.fsync(home)
    os.rename(layout.new_index, layout.index)
    os.fsync(home)
    files.remove(layout.damage_note)
    os.fsync(home)


def _build(layout: Layout, bodies: Bodies) -> None:
    try:
        with closing(tables.create(layout.new_index)) as new:
            new.execute("BEGIN")
            for count, (record, content) in enumerate(_salvage(layout, bodies, new), 1):
                if not tables.find(new, record.path):
                    tables.add(new, record, content)
                if not count % _ROWS_BETWEEN_SYNCS:  # One long sync would look like a hang.
                    files.sync(layout.new_index)
                beat()
            new.execute("COMMIT")
    except SQLITE_ERRORS as error:
        raise diagnose(error, layout) from None
    files.sync(layout.new_index)


def _salvage(layout: Layout, bodies: Bodies, new: Connection) -> Iterator[Saved]:
    yield from safe_to_keep(read_damaged(layout))
    for names in bodies.names():
        for name in tables.unknown_files(new, names):
            with bodies.claimed(name) as file:
                record = None if file is None else record_in(file, name)
            if record and not can_be_outdated(record.path):
                yield Saved(record)
