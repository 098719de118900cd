"""The nodes as the protocol sees them. For a key it knows n places, and never how they are held."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

from coopmsr_s3._errors import Absent, Damaged, FullOnRetry, NodeFailure, NodeFull, Unreadable
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.layouts import Row, Seat
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.bucket import ListedObject, Page
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import Node, Peers, Range
from coopmsr_s3._node.threads import Pool
from coopmsr_s3._places.lease import Lease

R = TypeVar("R")


class AllNodes(Peers, Protocol):
    lease: Lease

    def of_seat(self, seat: Seat) -> list[Node]: ...


class Place:
    """One node, under the `index` that it has among some others."""

    def __init__(self, index: int, node: Node, peers: AllNodes) -> None:
        self.index, self.node, self.peers = index, node, peers
        self.nodes: tuple[Node, ...] = (node,)
        self.pool, self.connections, self.lateness = node.pool, node.connections, node.lateness
        self.clock = node.clock

    def __str__(self) -> str:
        return str(self.node)

    @property
    def number(self) -> int:
        """As in the config, and so in every message."""
        return self.node.number

    @property
    def sides(self) -> tuple["Place", ...]:
        """Each of its nodes, as if that had it alone."""
        return (self,)

    @property
    def label(self) -> Label | None:
        return self.node.label

    @property
    def label_time(self) -> float:
        return self.node.label_time

    @property
    def read_failure(self) -> NodeFailure | None:
        return self.node.read_failure

    @property
    def write_failure(self) -> NodeFailure | None:
        return self.node.write_failure

    @property
    def answers_at_once(self) -> bool:
        return self.node.answers_at_once

    @property
    def honours_ranges(self) -> bool | None:
        return self.node.honours_ranges

    def pool_for(self, size: int) -> Pool:
        return self.node.pool_for(size)

    def write(self, name: Name | str, content: bytes | memoryview = b"") -> bool:
        return self.node.write(name, content)

    def restore(self, name: Name, content: bytes | memoryview = b"") -> None:
        """A repair's write, on which no acknowledgement rests."""
        self.node.write(name, content)

    def write_soon(self, name: Name, content: bytes | memoryview) -> Future[bool] | None:
        return self.node.write_soon(name, content)

    def delete(self, name: Name | str) -> None:
        self.node.delete(name)

    def list_page(
        self, prefix: str, token: str | None = None, after: str = "", limit: int | None = None
    ) -> Page:
        return self.node.list_page(prefix, token, after, limit)

    def list_all(self, prefix: str, after: str = "") -> list[ListedObject]:
        return list(self.node.list_all(prefix, after))

    def read_document(self, name: Name | str, limit: int) -> bytes:
        return self.read(lambda node: node.read_document(name, limit))

    def read_shard(
        self,
        name: Name,
        size: int,
        ranges: Sequence[Range],
        into: memoryview,
        meter: Meter,
        *,
        whole: bool = False,
    ) -> None:
        self.read(lambda node: node.read_shard(name, size, ranges, into, meter, whole=whole))

    def ask_each(self, request: Callable[[Node], R]) -> list[R]:
        return [request(self.node)]

    def read(self, request: Callable[[Node], R]) -> R:
        return request(self.node)


class MovingPlace(Place):
    """It holds what either of its nodes does, and answers only if both do.

    Writes go to both. So a client that has not yet heard of the move still sees them, and so does
    one that has heard of its end.
    """

    def __init__(self, index: int, node: Node, previous: Node, peers: AllNodes) -> None:
        super().__init__(index, node, peers)
        self.nodes, self.previous = (node, previous), previous
        self.target, self.source = Place(index, node, peers), Place(index, previous, peers)

    @property
    def sides(self) -> tuple[Place, ...]:
        return self.target, self.source

    @property
    def label(self) -> Label | None:
        return self.previous.label and self.node.label

    @property
    def label_time(self) -> float:
        return min(self.node.label_time, self.previous.label_time)

    @property
    def read_failure(self) -> NodeFailure | None:
        return self.node.read_failure or self.previous.read_failure

    @property
    def answers_at_once(self) -> bool:
        return False

    @property
    def honours_ranges(self) -> bool | None:
        known = [node.honours_ranges for node in self.nodes]
        return False if False in known else True if True in known else None

    def write(self, name: Name | str, content: bytes | memoryview = b"") -> bool:
        return all(self.ask_each(lambda node: node.write(name, content)))

    def restore(self, name: Name, content: bytes | memoryview = b"") -> None:
        """The move may be what is to give the previous node room."""
        self.node.write(name, content)
        with self.blaming_the_previous(), suppress(NodeFull):
            self.previous.write(name, content)

    def write_soon(self, name: Name, content: bytes | memoryview) -> None:
        return None

    def delete(self, name: Name | str) -> None:
        self.ask_each(lambda node: node.delete(name))

    def list_page(
        self, prefix: str, token: str | None = None, after: str = "", limit: int | None = None
    ) -> Page:
        """All of it, since a place is only ever asked about one key."""
        return Page(self.list_all(prefix, after), None)

    def list_all(self, prefix: str, after: str = "") -> list[ListedObject]:
        lists = self.ask_each(lambda node: list(node.list_all(prefix, after)))
        found = {listed.path: listed for each in reversed(lists) for listed in each}
        return [found[path] for path in sorted(found)]

    def ask_each(self, request: Callable[[Node], R]) -> list[R]:
        first = request(self.node)
        with self.blaming_the_previous():
            return [first, request(self.previous)]

    def read(self, request: Callable[[Node], R]) -> R:
        """What is read proves itself by its checksum, so either node will do."""
        try:
            return request(self.node)
        except Absent:
            pass
        except (Damaged, NodeFailure):
            with suppress(Damaged, NodeFailure):
                return request(self.previous)
            raise
        with self.blaming_the_previous(), suppress(Absent):
            return request(self.previous)
        return request(self.node)  # The move may have ended meanwhile.

    @contextmanager
    def blaming_the_previous(self) -> Iterator[None]:
        try:
            yield
        except Unreadable:
            raise
        except NodeFailure as failure:
            raise self.blame(failure) from None

    def blame(self, failure: NodeFailure) -> NodeFailure:
        """A write that it refuses has been taken by the new node."""
        kind = FullOnRetry if isinstance(failure, NodeFull) else type(failure)
        return kind(f"depends on {self.previous}, which {failure}")


class Places(list[Place]):
    """Those of one partition, or else one for each node of the store."""

    def __init__(self, row: Row, peers: AllNodes) -> None:
        for index, seat in enumerate(row):
            node, *previous = peers.of_seat(seat)
            if previous:
                self.append(MovingPlace(index, node, previous[0], peers))
            else:
                self.append(Place(index, node, peers))
        self.row, self._m, self._hurry = row, peers.config.code.m, peers.hurry
        self.lost = frozenset(index for index, seat in enumerate(row) if seat.is_lost)

    def late(self) -> set[int]:
        """If more than m seem so, the cause is at our end."""
        late = {p.index for p in self for node in p.nodes if node.lateness.lasts()}
        return late if len(late) <= self._m else set()

    def ask_in_a_hurry(self, read: Callable[[Place], R], indexes: Iterable[int]) -> dict[int, R]:
        places = {self[index].number: self[index] for index in indexes}
        answers = self._hurry.ask(lambda number: read(places[number]), places)
        return {places[number].index: answer for number, answer in answers.items()}

    def numbers(self, indexes: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted(self[index].number for index in indexes))
