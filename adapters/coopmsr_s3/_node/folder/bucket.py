"""A node's folder, behind the same requests as a bucket."""

import io
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import datetime, timezone
from functools import partial
from typing import TypeVar

import xxhash

from coopmsr_s3._errors import Absent, ConfigError, Damaged, NodeFailure, NodeFull, NodeRefused
from coopmsr_s3._format.names import BALLOTS, LABEL
from coopmsr_s3._node import hurry
from coopmsr_s3._node.bucket import (
    FULL_PAGE,
    AttemptFailed,
    Body,
    Condition,
    Entries,
    Leftovers,
    ListedObject,
    Page,
    Span,
    Watch,
)
from coopmsr_s3._node.folder import faults
from coopmsr_s3._node.folder.bodies import Bodies, BodyReader, new_name
from coopmsr_s3._node.folder.committer import Committer, Take
from coopmsr_s3._node.folder.devices import devices_of
from coopmsr_s3._node.folder.index import tables
from coopmsr_s3._node.folder.index.access import MOST_CHANGES, Change, Index
from coopmsr_s3._node.folder.index.records import Record, damaged
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.recovery.leftovers import free_leftovers
from coopmsr_s3._node.folder.recovery.mending import mend
from coopmsr_s3._node.folder.room import KEPT_BACK, KEPT_FROM_ALL, has_room
from coopmsr_s3._node.folder.watchdog import Watchdog, beat

R = TypeVar("R")

LARGEST_IN_INDEX = 32 << 10
_CLOSING_SECONDS = 0.5


class FolderBucket:
    keeps_empty_folders = counts_hidden_names = False

    def __init__(self, folder: str, timeout: float, *, holds_parity: bool = False) -> None:
        if sys.platform != "linux":
            raise ConfigError("a node can be a folder only on Linux")
        self._layout = Layout(folder)
        self._index = Index(self._layout)
        self._bodies = Bodies(self._layout, is_rarely_read=holds_parity)
        self._watchdog = Watchdog(timeout)
        self._committer = Committer(self._commit_together)

    @property
    def clock_offset(self) -> float:
        return time.time() - time.monotonic()

    @property
    def is_at_hand(self) -> bool:
        return self._index.is_open and not self._watchdog.is_overdue

    def create(self) -> None:
        self._on_disk(self._layout.create_folder)

    def write(self, path: str, content: bytes | memoryview, watch: Watch) -> bool:
        record = _new_record(path, content)
        if record.size > LARGEST_IN_INDEX:
            record = record._replace(file=new_name())
            self._on_disk(partial(self._write_file, record, memoryview(content), _timed(watch)))
        else:
            self._on_disk(partial(self._write_small, record, bytes(content)))
        return True

    def write_soon(self, path: str, content: bytes | memoryview) -> Future[bool] | None:
        if len(content) > LARGEST_IN_INDEX or not self.is_at_hand:
            return None
        return self._committer.submit(Change(path, _new_record(path, content), bytes(content)))

    @contextmanager
    def read(self, path: str, span: Span | None, watch: Watch) -> Iterator[Body]:
        advance = _timed(watch)
        found = self._on_disk(partial(self._open, path, span))
        size = len(found) if isinstance(found, bytes) else found.size
        sent = span and Span(span.first, min(span.end, size))
        try:
            if span and span.first >= size:
                raise Damaged("is too short")
            if isinstance(found, bytes):
                content = found[slice(*sent or (0, size))]
                advance(len(content))
                yield Body(sent, size, io.BytesIO(content).readinto)
            else:
                yield Body(sent, size, partial(self._read_file, found, watch))
        finally:
            if isinstance(found, BodyReader) and found.is_open:
                self._watchdog.clean_up(found.close)

    def list_page(
        self, prefix: str, after: str, token: str | None, watch: Watch, limit: int | None = None
    ) -> Page:
        after, count = token or after, limit or FULL_PAGE
        first = max(prefix, after and tables.just_after(after))

        def ask() -> Page:
            query = partial(tables.between, first=first, end=prefix + tables.END, limit=count)
            records = self._index.read(query) or []
            objects = list(filter(None, map(self._listed, records[:count])))
            return Page(objects, records[count - 1].path if len(records) > count else None)

        return self._on_disk(ask)

    def list_folder(self, prefix: str, after: str, watch: Watch, limit: int | None) -> Entries:
        raise NotImplementedError("it keeps no empty folders")

    def delete(self, path: str, watch: Watch) -> None:
        def delete() -> None:
            if self._find(path):
                self._commit(Change(path))

        self._on_disk(delete)

    def inspect(self) -> Condition:
        def inspect() -> Condition:
            folder, fault = self._layout.folder, None
            is_damaged = self._index.is_damaged()
            if os.statvfs(folder).f_flag & os.ST_RDONLY:
                fault = faults.read_only()
            elif is_damaged:
                fault = damaged()
            return Condition(devices_of(folder), fault)

        return self._on_disk(inspect)

    def mend(self, vet_label: Callable[[bytes], None]) -> bool:
        parts = self._layout, self._bodies, self._index.is_damaged
        try:
            return self._on_disk(partial(mend, *parts, vet_label))
        except NodeFull:
            raise NodeRefused(
                "has a damaged index, and no room for a new one. Give it room or empty its folder, "
                "and run `coopmsr repair`"
            ) from None

    def free_leftovers(self, *, dry_run: bool) -> Leftovers:
        parts = self._layout, self._index, self._bodies
        return self._on_disk(partial(free_leftovers, *parts, dry_run=dry_run))

    def let_go(self) -> None:
        self._watchdog.clean_up(self._index.close, _CLOSING_SECONDS)

    def close(self) -> None:
        self._committer.close()
        self.let_go()
        self._watchdog.close()

    def _on_disk(self, work: Callable[[], R]) -> R:
        if hurry.mode.is_hurried:
            try:
                return work()
            except (OSError, AttemptFailed, NodeFailure):
                raise hurry.Declined from None
        try:
            return self._watchdog.run(work)
        except OSError as error:
            raise faults.explain(error) from None

    def _write_small(self, record: Record, content: bytes) -> None:
        self._require_room(record.size + _kept_back_from(record))
        self._commit(Change(record.path, record, content))
        if record.path == LABEL:
            self._layout.copy_label(content)

    def _write_file(
        self, record: Record, content: memoryview, advance: Callable[[int], None]
    ) -> None:
        self._require_room(record.size + _kept_back_from(record), for_a_file=True)
        self._index.prepare()
        with self._bodies.written(record, content, advance) as require_body:
            try:
                self._require_room(_kept_back_from(record))  # Others counted on the same room.
            except NodeFull:
                self._bodies.discard(record.file)
                raise
            # If this fails, the index may yet name the file. So that is left to gc.
            self._commit(Change(record.path, record, require_body=require_body))

    def _commit(self, change: Change) -> None:
        self._index.commit(change)
        self._discard_replaced(change)

    def _commit_together(self, take: Take) -> None:
        """A disk that is short of room is left to `write`, which knows who may still have some."""
        self._require_room(MOST_CHANGES * LARGEST_IN_INDEX + KEPT_BACK)
        for change in self._index.commit_together(take):
            self._discard_replaced(change)

    def _discard_replaced(self, change: Change) -> None:
        if change.replaced and change.replaced.file:
            self._bodies.discard(change.replaced.file)

    def _require_room(self, size: int, *, for_a_file: bool = False) -> None:
        if not has_room(self._layout.folder, size, for_a_file=for_a_file):
            raise faults.full()

    def _find(self, path: str) -> Record | None:
        return self._index.read(partial(tables.find, path=path))

    def _open(self, path: str, span: Span | None) -> bytes | BodyReader:
        ask, tried = partial(tables.find_with_content, path=path), None
        while (found := self._index.read(ask)) not in (None, tried):
            if isinstance(found, bytes):
                return found
            assert found
            try:
                return self._bodies.open(found, span)
            except FileNotFoundError:  # It may just have been written again.
                tried = found
        raise Absent("is missing")

    def _read_file(self, reader: BodyReader, watch: Watch, buffer: memoryview) -> int:
        advance, filled = _timed(watch), 0
        while reader.left and filled < len(buffer):
            if not (count := self._on_disk(partial(reader.readinto, buffer[filled:]))):
                break
            filled += count
            advance(count)
        return filled

    def _listed(self, record: Record | None) -> ListedObject | None:
        """A file that is short, gone or unreadable shows in a listing, so that repair finds it."""
        while record:
            beat()
            size = self._bodies.size_of(record) if record.file else record.size
            if size != record.size and (again := self._find(record.path)) != record:
                record = again  # It has just been deleted, or written again.
                continue
            seconds = record.modified / 1e6
            return ListedObject(
                record.path,
                record.size if size is None else size,
                record.digest if size == record.size else "",
                datetime.fromtimestamp(seconds, timezone.utc),
                seconds - self.clock_offset,
                is_unreadable=size is None,
            )
        return None


def _kept_back_from(record: Record) -> int:
    """gc needs every node's label, and a full store needs a new layout in order to grow."""
    is_data = record.size and not record.path.startswith((LABEL, BALLOTS))
    return KEPT_BACK if is_data else KEPT_FROM_ALL


def _new_record(path: str, content: bytes | memoryview) -> Record:
    return Record(path, len(content), xxhash.xxh3_64_hexdigest(content), time.time_ns() // 1000)


def _timed(watch: Watch) -> Callable[[int], None]:
    """Tells `watch` of each amount, with the time since the last."""
    last = time.monotonic()

    def advance(amount: int) -> None:
        nonlocal last
        before, last = last, time.monotonic()
        watch(amount, last - before)

    return advance
