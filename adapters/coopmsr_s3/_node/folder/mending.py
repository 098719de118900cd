"""Makes a new index from what can be read of a damaged one, and from the files of large bodies.

The old one goes on serving what it can meanwhile, and takes no changes. The label is left out, so
the store treats the node as a replacement: it is no witness to what it may have lost.
"""

import fcntl
import os
import string
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from sqlite3 import Connection
from typing import TypeVar

from coopmsr_s3._errors import IndexDamaged, NodeRefused
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.folder import files, tables
from coopmsr_s3._node.folder.bodies import Bodies, record_in
from coopmsr_s3._node.folder.diagnosis import SQLITE_ERRORS, diagnose, is_damage
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.records import Record
from coopmsr_s3._node.folder.watchdog import beat

R = TypeVar("R")

_ROWS_AT_ONCE = 256
_ROWS_BETWEEN_SYNCS = 1024
_LETTERS = sorted(string.digits + string.ascii_lowercase + "-./_~")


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
                if record.path != LABEL and not tables.find(new, record.path):
                    tables.add(new, record, content)
                if not count % _ROWS_BETWEEN_SYNCS:  # One long sync would look like a hang.
                    files.sync(layout.new_index)
                beat()
            new.execute("COMMIT")
    except SQLITE_ERRORS as error:
        raise diagnose(error, layout) from None
    files.sync(layout.new_index)


def _salvage(layout: Layout, bodies: Bodies, new: Connection) -> Iterator[tuple[Record, bytes]]:
    if (files.size_of(layout.index) or 0) > tables.PAGE_SIZE:
        with closing(_open_damaged(layout)) as old:
            for record in _readable_records(old):
                if (content := _attempt(tables.content_of, old, record)) is not None:
                    yield record, content
    for names in bodies.names():
        for name in tables.unknown_files(new, names):
            with bodies.claimed(name) as file:
                if file is not None and (found := record_in(file, name)):
                    yield found, b""


def _open_damaged(layout: Layout) -> Connection:
    """Every index has its tables at the same pages, so a new first page can stand in for one that
    is lost. With no count of pages in it, a file that was cut short opens too.
    """
    with closing(tables.connect(layout.index)) as old:
        is_usable = _attempt(tables.has_tables, old)
    with files.opened(layout.index, os.O_RDWR) as file:
        if not (is_usable and tables.has_header(file)):
            os.pwrite(file, tables.first_page(layout.new_index), 0)
    return tables.connect(layout.index)


def _readable_records(old: Connection) -> Iterator[Record]:
    """Go forwards up to the damage, find a place beyond it, and go back from there."""
    start = ""
    while start != tables.END:
        last = start
        for record in _walk(old, start, forwards=True):
            last = record.path
            yield record
        places = (p for p in _places_after(last) if _attempt(tables.starting_at, old, p, 1))
        start = next(places, tables.END)
        for record in _walk(old, start, forwards=False):
            if record.path <= last:
                break
            yield record


def _walk(old: Connection, place: str, *, forwards: bool) -> Iterator[Record]:
    query = tables.starting_at if forwards else tables.ending_before
    for limit in (_ROWS_AT_ONCE, 1):
        while found := _attempt(query, old, place, limit):
            yield from found if forwards else reversed(found)
            place = tables.just_after(found[-1].path) if forwards else found[0].path


def _places_after(path: str) -> Iterator[str]:
    """In order, and ever further off."""
    for length in reversed(range(len(path) + 1)):
        kept, next_letter = path[:length], path[length : length + 1]
        yield from (kept + letter for letter in _LETTERS if letter > next_letter)


def _attempt(query: Callable[..., R], old: Connection, *arguments: object) -> R | None:
    beat()
    try:
        return query(old, *arguments)
    except IndexDamaged:
        return None
    except SQLITE_ERRORS as error:
        if is_damage(error):
            return None
        raise
