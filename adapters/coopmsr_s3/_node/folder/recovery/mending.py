"""Makes a new index from what can be read of a damaged one, and from the files of large bodies.

The old one goes on serving what it can meanwhile, and takes no changes.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain
from sqlite3 import Connection

from coopmsr_s3._errors import NodeRefused
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.bodies import Bodies
from coopmsr_s3._node.folder.index import tables
from coopmsr_s3._node.folder.index.diagnosis import SQLITE_ERRORS, diagnose
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.recovery.salvage import (
    Saved,
    can_be_outdated,
    read_damaged,
    safe_to_keep,
)
from coopmsr_s3._node.folder.watchdog import beat

_ROWS_BETWEEN_SYNCS = 1024


def mend(
    layout: Layout,
    bodies: Bodies,
    is_damaged: Callable[[], bool],
    vet_label: Callable[[bytes], None],
) -> bool:
    """Return whether any name may be lost. A crash at any point leaves it damaged, or mended."""
    with files.opened(layout.folder) as folder:
        if not files.try_to_lock(folder):
            raise NodeRefused("is having its index mended by another repair. Try again later")
        if not is_damaged():
            return False
        vet_label(files.read_short(layout.label_copy))
        with files.opened(layout.home) as home:
            fcntl.flock(home, fcntl.LOCK_EX)
            with files.opened(layout.damage_note, os.O_WRONLY | os.O_CREAT):
                os.fsync(home)
            fcntl.flock(home, fcntl.LOCK_UN)
            try:
                has_gaps = _build(layout, bodies)
            except BaseException:
                with suppress(OSError):
                    files.remove(layout.new_index)
                raise
            fcntl.flock(home, fcntl.LOCK_EX)
            beat()
            _swap(layout, home)
    return has_gaps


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


def _build(layout: Layout, bodies: Bodies) -> bool:
    has_gaps = False

    def from_index() -> Iterator[Saved | None]:
        nonlocal has_gaps
        for saved in read_damaged(layout):
            has_gaps |= not saved
            yield saved

    try:
        with closing(tables.create(layout.new_index)) as new:
            new.execute("BEGIN")
            found = chain(safe_to_keep(from_index()), _from_files(bodies, new))
            for count, (record, content) in enumerate(found, 1):
                if not tables.find(new, record.path):
                    tables.add(new, record, content)
                if not count % _ROWS_BETWEEN_SYNCS:  # One long sync would look like a hang.
                    files.sync(layout.new_index)
                beat()
            new.execute("COMMIT")
    except SQLITE_ERRORS as error:
        raise diagnose(error, layout) from None
    files.sync(layout.new_index)
    return has_gaps


def _from_files(bodies: Bodies, new: Connection) -> Iterator[Saved]:
    for names in bodies.names():
        for name in tables.unknown_files(new, names):
            with bodies.claimed(name) as claim:
                if claim and claim.record and not can_be_outdated(claim.record.path):
                    yield Saved(claim.record)
