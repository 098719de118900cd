"""A document that every node should hold, read from whichever has it whole."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Generic, TypeVar
from zlib import crc32

from coopmsr_s3._catalog.members.attendance import PATIENCE, unreachable
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import (
    PUT_AGAIN,
    Damaged,
    DataLostError,
    NodeFailure,
    TooSlow,
    UnavailableError,
    Unreadable,
)
from coopmsr_s3._format.documents import MAX_DOCUMENT_SIZE, Document
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.bucket import ListedObject
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Problem

D = TypeVar("D", bound=Document)


class Copies(Generic[D]):
    """A copy is good if it has its own name, and `fits`."""

    def __init__(
        self, roster: Roster, model: type[D], name: Name, fits: Callable[[D], bool] = bool
    ) -> None:
        self.name = name
        self.document: D | None = None
        self.verified: set[int] = set()
        self.damaged: dict[int, str] = {}
        self.unread: set[int] = set()
        self._roster = roster
        self._model = model
        self._fits = fits

    def read_any(self, holders: Iterable[int]) -> D | None:
        nodes = list(holders)
        first = crc32(str(self.name).encode()) % (len(nodes) or 1)  # Spreads the load.
        late = self._roster.nodes.late()
        untried = sorted(nodes[first:] + nodes[:first], key=lambda index: index not in late)
        if untried and self._read_in_a_hurry(untried[-1]):
            return self.document
        pending: dict[Future[D], int] = {}
        while (untried or pending) and not self.document:
            if untried:
                index, asked = untried.pop(), time.monotonic()
                pending[self._start(index)] = index
            for future in wait(pending, PATIENCE if untried else None, FIRST_COMPLETED).done:
                self._take(pending.pop(future), future)
        for future, slower in pending.items():
            future.cancel()
            if slower != index:
                self._roster.note_late([slower], time.monotonic() - asked)
        return self.document or self._read_from_those_left_out()

    def require_any(self, holders: Iterable[int]) -> D:
        if not (document := self.read_any(holders)):
            raise self.failure(bool(self._roster.down))
        return document

    def verify(self, listed: Mapping[int, ListedObject], *, every: bool) -> None:
        """Read the copies that the listing shows to differ from a good one, or `every` copy."""
        good = {(listed[index].size, listed[index].etag) for index in self.verified}
        tried = self.verified | self.damaged.keys() | self.unread
        reads = {
            index: self._start(index)
            for index, copy in listed.items()
            if index not in tried and (every or (copy.size, copy.etag) not in good)
        }
        for index, future in reads.items():
            self._take(index, future)

    def problems(self) -> list[Problem]:
        key, nodes, title = self.name.key, self._roster.nodes, self._model.title
        return [
            Problem(
                "damaged", f"the {title} of {key!r} on {nodes[i]} {why}", key, nodes.numbers([i])
            )
            for i, why in self.damaged.items()
        ]

    def failure(self, some_are_silent: bool) -> DataLostError | UnavailableError:
        """Why there is no good copy."""
        what = f"{self._model.title} of {self.name.key!r}"
        if self.unread or some_are_silent:
            return UnavailableError(f"no node that answers has a good {what}. Run `coopmsr status`")
        why = next(iter(self.damaged.values()), "is missing")
        nodes = self._roster.name(self.damaged or self._roster.up)
        return DataLostError(f"every {what} is bad, on {nodes}: it {why}. {PUT_AGAIN}")

    def _read_from_those_left_out(self) -> D | None:
        """A node that is slow, or cannot read its label, may still give a copy. That proves itself
        by its checksum and its name. A bad one proves nothing.
        """
        down = self._roster.down.copy()
        reads = [self._start(i) for i, why in down.items() if isinstance(why, TooSlow | Unreadable)]
        for read in reads:
            with suppress(Damaged, NodeFailure):
                self.document = read.result()
                break
        return self.document

    def _read_in_a_hurry(self, index: int) -> bool:
        nodes = self._roster.nodes
        if nodes[index].answers_at_once and (found := nodes.ask_in_a_hurry(self._read, [index])):
            self.document = found[index]
            self.verified.add(index)
        return bool(self.document)

    def _start(self, index: int) -> Future[D]:
        node = self._roster.nodes[index]
        return node.pool_for(0).submit(self._read, node)

    def _read(self, node: Place) -> D:
        content = node.read_document(self.name, MAX_DOCUMENT_SIZE)
        document = self._model.load(content)
        if document.name != self.name or not self._fits(document):
            raise Damaged("describes another object")
        return document

    def _take(self, index: int, read: Future[D]) -> None:
        error = read.exception()
        if isinstance(error, Damaged):
            self.damaged[index] = str(error)
        elif isinstance(error, Unreadable):
            self.damaged[index] = str(error)
            self.unread.add(index)
        elif isinstance(error, NodeFailure):
            self.unread.add(index)
            self._roster.log.add(unreachable(self._roster.nodes[index], error))
        else:
            self.document = read.result()
            self.verified.add(index)
