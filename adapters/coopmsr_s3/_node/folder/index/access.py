"""A folder's index, which threads and processes use in turn."""

import errno
import fcntl
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from sqlite3 import Connection
from typing import NamedTuple, TypeVar

from coopmsr_s3._errors import IndexDamaged
from coopmsr_s3._node import hurry
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.faults import os_error
from coopmsr_s3._node.folder.index import tables, turns
from coopmsr_s3._node.folder.index.diagnosis import SQLITE_ERRORS, diagnose, is_full
from coopmsr_s3._node.folder.index.records import Record, damaged
from coopmsr_s3._node.folder.layout import Layout

R = TypeVar("R")

MOST_CHANGES = 16
_JOURNAL_SIZE = 2 << 20  # Holds the pages of that many deletions.


@dataclass
class Change:
    """Gives a path this record, or with none deletes it."""

    path: str
    record: Record | None = None
    content: bytes = b""
    require_body: Callable[[], None] | None = None
    replaced: Record | None = None
    is_done: bool = False


class _Open(NamedTuple):
    database: Connection
    home: int
    """The descriptor on which processes take turns."""
    identity: os.stat_result
    closing: ExitStack


class Index:
    """Each use first checks that the open file is still the folder's index. The folder may have
    been emptied, unmounted or mended since.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._turn = turns.Turn()
        self._open: _Open | None = None
        self._is_ready_to_write = False
        self._waiting: list[Change] = []
        self._waiting_lock = threading.Lock()
        self._found_damaged: os.stat_result | None = None
        """For a disk that would not take the note."""

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def read(self, query: Callable[[Connection], R]) -> R | None:
        """None if the folder is empty."""
        if hurry.mode.is_hurried:
            return self._read_in_a_hurry(query)
        with self._turn, self._session() as database:
            return query(database) if database else None

    def prepare(self) -> None:
        """Make sure that there is an index, and that it takes changes."""
        with self._turn, self._session(writing=True):
            pass

    def commit(self, change: Change) -> None:
        """Changes that wait together share one transaction, and so its syncs."""
        with self._waiting_lock:
            self._waiting.append(change)
        try:
            with self._turn:
                if not change.is_done:
                    self._commit_with_others(change)
        finally:
            with self._waiting_lock:
                self._waiting = [other for other in self._waiting if other is not change]

    def commit_together(self, take: Callable[[], list[Change]]) -> list[Change]:
        with self._turn, self._session(writing=True) as database:
            assert database
            if batch := take():
                self._apply(database, batch)
        return batch

    def is_damaged(self) -> bool:
        """Whether any process has found it so."""
        try:
            if self.read(lambda _: True) is None:
                return False
        except IndexDamaged:
            return True
        return self._is_noted_as_damaged()

    def close(self) -> None:
        with self._turn:
            self._close()

    def _read_in_a_hurry(self, query: Callable[[Connection], R]) -> R:
        """It waits for nobody, and leaves every fault to be found again in a `_session`."""
        if not self._turn.try_to_enter():
            raise hurry.Declined
        try:
            if not ((opened := self._open) and files.try_to_lock(opened.home)):
                raise hurry.Declined
            try:
                if not self._is_current():
                    raise os_error(errno.ENOENT)
                answer = query(opened.database)
                fcntl.flock(opened.home, fcntl.LOCK_UN)
                return answer
            except Exception:
                self._close()
                raise hurry.Declined from None
        finally:
            self._turn.leave()

    def _commit_with_others(self, own: Change) -> None:
        """If this fails, each of the others tries for itself."""
        with self._session(writing=True) as database:
            assert database
            with self._waiting_lock:
                others = [c for c in self._waiting if c is not own and not c.is_done]
            batch = [own, *others][:MOST_CHANGES]
            try:
                self._apply(database, batch)
            except (*SQLITE_ERRORS, OSError) as error:
                if len(batch) == 1 or not _is_for_one_change(error):
                    raise
                if database.in_transaction:
                    database.rollback()
                self._apply(database, batch := [own])
        for change in batch:
            change.is_done = True

    def _apply(self, database: Connection, batch: list[Change]) -> None:
        database.execute("BEGIN")
        for change in batch:
            if change.require_body:
                change.require_body()
            if replaced := tables.find(database, change.path):
                tables.remove(database, replaced)
            if change.record:
                tables.add(database, change.record, change.content)
            change.replaced = replaced
        database.execute("COMMIT")
        if not self._is_current():
            raise os_error(errno.ENOENT)

    @contextmanager
    def _session(self, *, writing: bool = False) -> Iterator[Connection | None]:
        """Any failure closes the file, which undoes an open transaction and lets the disk be
        unmounted.
        """
        try:
            with self._explained():
                if not self._lock(creating=writing):
                    yield None
                    return
                assert self._open
                if writing:
                    self._get_ready_to_write()
                yield self._open.database
        except BaseException:
            self._close()
            raise
        fcntl.flock(self._open.home, fcntl.LOCK_UN)

    def _lock(self, *, creating: bool) -> bool:
        """Return whether there is an index."""
        while True:
            if self._open:
                self._turn.lock(self._open.home)
                if self._is_current():
                    return True
                self._close()
            if not self._layout.is_empty():
                self._connect()
            elif creating:
                self._layout.create_home()
            else:
                return False

    def _connect(self) -> None:
        layout = self._layout
        with ExitStack() as stack:
            home = stack.enter_context(files.opened(layout.home))
            self._turn.lock(home)
            if not files.size_of(layout.index):
                raise damaged()
            file = stack.enter_context(files.opened(layout.index))
            database = tables.connect(layout.index)
            stack.callback(database.close)
            self._open = _Open(database, home, os.fstat(file), stack.pop_all())
        # A crash may have torn the header, so that is judged after the journal is played back.
        try:
            tables.configure(database)
        finally:
            if not tables.has_header(file):
                raise damaged()

    def _is_current(self) -> bool:
        assert self._open
        try:
            return os.path.samestat(os.stat(self._layout.index), self._open.identity)
        except FileNotFoundError:
            return False

    def _get_ready_to_write(self) -> None:
        """A damaged index takes no change, which could spread the damage, or be lost in mending.

        The journal gets its room once and for all, so that a disk with none left can still delete.
        """
        layout = self._layout
        if self._is_noted_as_damaged():
            raise damaged()
        if not self._is_ready_to_write:
            with suppress(OSError), files.opened(layout.journal, os.O_RDWR | os.O_CREAT) as journal:
                os.posix_fallocate(journal, 0, _JOURNAL_SIZE)
            files.sync(layout.home)  # Whoever made or mended the index may have died before this.
            files.sync(layout.folder)
            self._is_ready_to_write = True

    def _is_noted_as_damaged(self) -> bool:
        if files.size_of(self._layout.damage_note) is not None:
            return True
        known, now = self._found_damaged, self._open
        return bool(known and now and _is_unchanged(known, now.identity))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            try:
                yield
            except SQLITE_ERRORS as error:
                raise diagnose(error, self._layout) from None
        except IndexDamaged:
            self._note_damage()
            raise

    def _note_damage(self) -> None:
        """Under the lock, so that the note is of this index and of no later one."""
        with suppress(OSError):
            if self._open and self._is_current():
                self._found_damaged = os.stat(self._layout.index)
                with files.opened(self._layout.damage_note, os.O_WRONLY | os.O_CREAT):
                    self._found_damaged = None

    def _close(self) -> None:
        was_open, self._open, self._is_ready_to_write = self._open, None, False
        if was_open:
            with suppress(OSError, sqlite3.Error):
                was_open.closing.close()


def _is_for_one_change(error: Exception) -> bool:
    """A write that finds no room, or has lost its file, must not fail a deletion."""
    return is_full(error) or isinstance(error, FileNotFoundError)


def _is_unchanged(before: os.stat_result, now: os.stat_result) -> bool:
    return os.path.samestat(before, now) and before.st_mtime_ns == now.st_mtime_ns
