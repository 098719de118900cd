"""What can be read of a damaged index, and which of that is safe to keep."""

import os
import string
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from sqlite3 import Connection
from typing import NamedTuple, TypeVar

from coopmsr_s3._errors import IndexDamaged
from coopmsr_s3._format.names import LABEL, MANIFESTS, UPLOADS, parse_name
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.index import tables
from coopmsr_s3._node.folder.index.diagnosis import SQLITE_ERRORS, is_damage
from coopmsr_s3._node.folder.index.records import Record
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.watchdog import beat

R = TypeVar("R")

_ROWS_AT_ONCE = 256
_LETTERS = sorted(string.digits + string.ascii_lowercase + "-./_~")


class Saved(NamedTuple):
    record: Record
    content: bytes = b""


def can_be_outdated(path: str) -> bool:
    """Whether a later name of the same key can overrule it."""
    return path.startswith((MANIFESTS, UPLOADS))


def safe_to_keep(found: Iterable[Saved | None]) -> Iterator[Saved]:
    """`found` is in order, with None for each gap.

    A node that shows a version of a key is taken to know the key. So it must not keep one below
    what it may have lost. Without its label, it is no witness for any other key.
    """
    waiting: list[Saved] = []
    for saved in found:
        if not saved:
            waiting.clear()
            continue
        path = saved.record.path
        if waiting and _subject(path) != _subject(waiting[0].record.path):
            yield from waiting
            waiting.clear()
        if can_be_outdated(path):
            waiting.append(saved)
        elif path != LABEL:
            yield saved
    yield from waiting


def read_damaged(layout: Layout) -> Iterator[Saved | None]:
    """The new index must have been begun."""
    if (files.size_of(layout.index) or 0) <= tables.PAGE_SIZE:
        yield None
        return
    with closing(_open(layout)) as old:
        for record in _records(old):
            content = _attempt(tables.content_of, old, record) if record else None
            yield Saved(record, content) if record and content is not None else None


def _subject(path: str) -> tuple[str | None, str] | None:
    return (name.tree, name.key) if (name := parse_name(path)) else None


def _open(layout: Layout) -> Connection:
    """Every index has its tables at the same pages, so a new first page can stand in for one that
    is lost. With no count of pages in it, a file that was cut short opens too.
    """
    with closing(tables.connect(layout.index)) as old:
        is_usable = _attempt(tables.has_tables, old)
    with files.opened(layout.index, os.O_RDWR) as file:
        if not (is_usable and tables.has_header(file)):
            os.pwrite(file, tables.first_page(layout.new_index), 0)
    return tables.connect(layout.index)


def _records(old: Connection) -> Iterator[Record | None]:
    place: str | None = ""
    while place is not None:
        for limit in (_ROWS_AT_ONCE, 1):
            while found := _attempt(tables.starting_at, old, place, limit):
                yield from found
                place = tables.just_after(found[-1].path)
        if found is not None:
            return
        yield None
        place = _beyond_damage(old, place)


def _beyond_damage(old: Connection, start: str) -> str | None:
    """Find any later place that can be read, and go back from there as far as that can be."""
    places = (p for p in _places_after(start) if _attempt(tables.starting_at, old, p, 1))
    place = next(places, tables.END)
    for limit in (_ROWS_AT_ONCE, 1):
        while found := _attempt(tables.ending_before, old, place, limit):
            if found[0].path <= start:
                break
            place = found[0].path
    return None if place == tables.END else place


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
