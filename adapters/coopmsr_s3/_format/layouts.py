"""A pool's layout: which nodes hold each partition's places. See docs/formats.md."""

import base64
import re
import struct
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import xxhash
from pydantic import BaseModel, ConfigDict, Field, model_validator
from typing_extensions import Self

from coopmsr_s3._format.documents import FORMAT, Document, Hex, Label
from coopmsr_s3._format.ids import BALLOT, Ballot
from coopmsr_s3._format.names import BALLOTS, LABEL

PARTITIONS = 1024
MAX_NODES = 4096
MAX_LAYOUT_SIZE = 16 << 20

_ID = "[0-9a-f]{32}"
_STAMP = re.compile(rf"{LABEL}\.layout-(\d{{8}})-({_ID})-(\d{{1,4}})", re.ASCII)
_RECORD = re.compile(rf"{BALLOTS}(\d{{8}})\.(promise|offer)-b({BALLOT})(?:-({_ID}))?", re.ASCII)


class Seat(NamedTuple):
    """Who holds one place of a partition."""

    node: int
    state: Literal["whole", "moving", "vacant", "rebuilding"] = "whole"
    """A place whose node was dropped is vacant, and so counts as silent, until every client knows.
    Its heir is then rebuilding, and is no witness.
    """
    previous: int | None = None
    """The node that it is moving from. One that is rebuilding may move too."""

    @property
    def nodes(self) -> tuple[int, ...]:
        return (self.node,) if self.previous is None else (self.node, self.previous)

    @property
    def is_on_one_node(self) -> bool:
        """If so, a failure of the place is that node's."""
        return self.previous is None and self.state != "vacant"

    @property
    def is_lost(self) -> bool:
        return self.state in ("vacant", "rebuilding")


Row = tuple[Seat, ...]
"""The seats of one partition, by place."""


def nodes_in(row: Sequence[Seat]) -> set[int]:
    return {node for seat in row for node in seat.nodes}


def is_changing(row: Sequence[Seat]) -> bool:
    return any(seat.state != "whole" for seat in row)


class Member(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")
    role: Literal["serving", "draining", "left"] = "serving"
    capacity: int | None = Field(default=None, ge=1)
    zone: str | None = None


class Layout(Document):
    """A *slot* counts through the partitions, and then their places."""

    title = "layout"
    formats = range(3, FORMAT + 1)
    store: Hex
    k: int = Field(ge=1, le=255)
    m: int = Field(ge=1, le=255)
    upgraded: bool = False
    epoch: int = Field(ge=0, lt=10**8)
    members: list[Member] = Field(max_length=MAX_NODES)
    nodes: str
    """Of each slot."""
    moving: dict[int, int] = Field(default={})
    vacant: list[int] = Field(default=[])
    rebuilding: list[int] = Field(default=[])
    goal: str = ""
    """What `nodes` is to become."""
    released: list[tuple[int, int]] = Field(default=[])
    """Each partition and node that the epoch before had together, and this one has not."""

    @model_validator(mode="after")
    def _require_possible_rows(self) -> Self:
        count, n = len(self._nodes), self.k + self.m
        slots = [*self.vacant, *self.rebuilding, *self.moving.keys() - {*self.rebuilding}]
        nodes = {*self._nodes, *self.goals, *self.moving.values(), *(i for _, i in self.released)}
        if not count or count % n or len(self.goals) != count:
            raise ValueError("the tables do not match the shape")
        if len({slot for slot in slots if 0 <= slot < count}) != len(slots):
            raise ValueError("a slot is unknown, or in two states")
        if not nodes <= set(range(len(self.members))):
            raise ValueError("a node is unknown")
        rows = [set(self._nodes[at : at + n]) for at in range(0, count, n)]
        if min(map(len, rows)) < n or any(i in rows[at // n] for at, i in self.moving.items()):
            raise ValueError("a node has two places in a partition")
        return self

    @classmethod
    def fixed(cls, k: int, m: int) -> Self:
        """Epoch 0, which is never stored. Node j holds place j of every key."""
        row = tuple(map(Seat, range(k + m)))
        return cls.of([row], store="0" * 32, k=k, m=m, epoch=0, members=[Member()] * (k + m))

    @classmethod
    def of(cls, rows: Sequence[Sequence[Seat]], goals: Sequence[int] = (), **fields: Any) -> Self:
        seats = dict(enumerate(seat for row in rows for seat in row))
        nodes = [seat.node for seat in seats.values()]
        return cls(
            nodes=_pack(nodes),
            moving={at: seat.previous for at, seat in seats.items() if seat.previous is not None},
            vacant=[at for at, seat in seats.items() if seat.state == "vacant"],
            rebuilding=[at for at, seat in seats.items() if seat.state == "rebuilding"],
            goal="" if list(goals) == nodes else _pack(goals),
            **fields,
        )

    @cached_property
    def rows(self) -> list[Row]:
        whole, n = [Seat(node) for node in range(len(self.members))], self.k + self.m
        seats = [whole[node] for node in self._nodes]
        for slot, previous in self.moving.items():
            seats[slot] = Seat(seats[slot].node, "moving", previous)
        for slot in self.vacant:
            seats[slot] = Seat(seats[slot].node, "vacant")
        for slot in self.rebuilding:
            seats[slot] = seats[slot]._replace(state="rebuilding")
        return [tuple(seats[at : at + n]) for at in range(0, len(seats), n)]

    @cached_property
    def goals(self) -> tuple[int, ...]:
        return _unpack(self.goal) or self._nodes

    @cached_property
    def present(self) -> list[int]:
        """The nodes that have not left."""
        return [node for node, member in enumerate(self.members) if member.role != "left"]

    @cached_property
    def most_lost(self) -> int:
        """Places of any one partition."""
        lost = Counter(slot // (self.k + self.m) for slot in (*self.vacant, *self.rebuilding))
        return max(lost.values(), default=0)

    @property
    def vacancies(self) -> list[Seat]:
        n = self.k + self.m
        return [self.rows[slot // n][slot % n] for slot in self.vacant]

    @property
    def is_at_rest(self) -> bool:
        is_changing = self.moving or self.vacant or self.rebuilding or self.goal or self.released
        return not (is_changing or any(member.role == "draining" for member in self.members))

    def partition_of(self, key: str) -> int:
        return xxhash.xxh3_64_intdigest(key.encode()) % len(self.rows)

    def row_of(self, key: str) -> Row:
        return self.rows[self.partition_of(key)]

    def label_of(self, node: int) -> Label:
        shape = {"k": self.k, "m": self.m, "upgraded": self.upgraded}
        return Label.model_validate({"store": self.store, "node": node, "pooled": True, **shape})

    def stamp_of(self, node: int) -> "Stamp":
        return Stamp(self.epoch, self.store, node)

    @cached_property
    def _nodes(self) -> tuple[int, ...]:
        return _unpack(self.nodes)


class Stamp(NamedTuple):
    """The name of one node's copy of a layout. A label can be written over by a writer that has
    stalled, and a name cannot, so the epoch that a node shows never goes back.
    """

    epoch: int
    store: str
    node: int

    @classmethod
    def parse(cls, path: str) -> "Stamp | None":
        match = _STAMP.fullmatch(path)
        return cls(int(match[1]), match[2], int(match[3])) if match else None

    def __str__(self) -> str:
        return f"{LABEL}.layout-{self.epoch:08}-{self.store}-{self.node}"


class BallotRecord(NamedTuple):
    """The name of a promise or an offer, in the agreement on an epoch."""

    epoch: int
    ballot: Ballot
    is_an_offer: bool
    store: str = ""
    """The id that an offer of epoch 0 is of. Any other holds a layout."""

    @classmethod
    def parse(cls, path: str) -> "BallotRecord | None":
        if not (match := _RECORD.fullmatch(path)):
            return None
        return cls(int(match[1]), Ballot(match[3]), match[2] == "offer", match[4] or "")

    def __str__(self) -> str:
        kind = "offer" if self.is_an_offer else "promise"
        return f"{BALLOTS}{self.epoch:08}.{kind}-b{self.ballot}{self.store and '-'}{self.store}"


def _pack(nodes: Sequence[int]) -> str:
    return base64.b64encode(struct.pack(f">{len(nodes)}H", *nodes)).decode()


def _unpack(text: str) -> tuple[int, ...]:
    raw = base64.b64decode(text, validate=True)
    if len(raw) % 2:
        raise ValueError("a table ends in half a number")
    return struct.unpack(f">{len(raw) // 2}H", raw)
