"""What a reader has of each shard of a stripe, and what each node may still give it.

A shard:   MISSING --its node is asked--> STREAMING --all of it is verified--> WHOLE
              ^                               |
              +--an error, or another shard---+

It also becomes WHOLE, from either state, when it is computed or turns up on another node. If only
some of its blocks were asked for, it stays STREAMING.

A node:    UNTRIED --> TRIED --> FAILED, and never back
"""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import Damaged, Lagging, NodeFailure
from coopmsr_s3._node.bucket import Span
from coopmsr_s3._stripes.passage import Passage
from coopmsr_s3._stripes.shards import (
    BAD_CHECKSUM,
    bad_shard,
    misplaced,
    reconstruct_verified,
    shard_problem,
)
from coopmsr_s3._stripes.stream import ShardStream

_SLOWEST_RATE = 16 << 10  # Bytes per second.
_SLOWEST_SHARE = 1 / 8  # Of the rate of the stripe's fastest node.


class ShardState(Enum):
    MISSING = auto()
    STREAMING = auto()
    WHOLE = auto()


class NodeState(Enum):
    UNTRIED = auto()
    """Its whole shard is worth asking for."""
    TRIED = auto()
    """Its whole shard was asked for, or is known to be bad."""
    FAILED = auto()
    """It gave no usable answer, so its shard may yet be good."""


@dataclass(slots=True)
class _Shard:
    """One shard, and the node that should hold it."""

    stream: ShardStream | None = None
    content: memoryview | None = None
    node_state: NodeState = NodeState.UNTRIED
    node_failure: str = ""

    @property
    def state(self) -> ShardState:
        if self.content is not None:
            return ShardState.WHOLE
        return ShardState.STREAMING if self.stream else ShardState.MISSING

    def mark_tried(self) -> None:
        if self.node_state is NodeState.UNTRIED:
            self.node_state = NodeState.TRIED


class ShardSupply:
    """For one thread. It adds the nodes that give errors to `avoided`."""

    def __init__(self, roster: Roster, passage: Passage, avoided: set[int]) -> None:
        self._roster, self._passage, self._avoided = roster, passage, avoided
        self._stripe = passage.stripe
        self._shards = [_Shard() for _ in range(passage.stripe.code.n)]
        self._running: list[ShardStream] = []
        self._changed = threading.Event()

    @property
    def is_idle(self) -> bool:
        return not self._running

    def verified(self, index: int, span: Span) -> memoryview | None:
        """As many of these bytes of a shard as are ready."""
        shard = self._shards[index]
        if shard.content is not None:
            return shard.content[span.first : span.end]
        return shard.stream.verified(*span) if shard.stream else None

    def troubled(self, wanted: Iterable[int], lagging: set[int]) -> set[int]:
        """Those of these shards whose bytes are neither here nor on their way in good time."""
        return {
            index
            for index in wanted
            if (state := self._shards[index].state) is ShardState.MISSING
            or (state is ShardState.STREAMING and index in lagging)
        }

    def whole(self) -> dict[int, memoryview]:
        return {i: s.content for i, s in enumerate(self._shards) if s.content is not None}

    def coming_whole(self) -> set[int]:
        return {stream.node.index for stream in self._running if stream.is_whole}

    def untried(self) -> list[int]:
        return [i for i, s in enumerate(self._shards) if s.node_state is NodeState.UNTRIED]

    def failures(self) -> dict[int, str]:
        shards = enumerate(self._shards)
        return {i: s.node_failure for i, s in shards if s.node_state is NodeState.FAILED}

    def lagging(self, patience: float) -> set[int]:
        """The nodes with a stream that is over `patience` seconds behind."""
        if not self._running:
            return set()
        rates = [m.arrived / (m.last_progress - m.started + 1e-3) for m in self._passage.meters]
        floor = max(_SLOWEST_RATE, max(rates, default=0) * _SLOWEST_SHARE)
        unfinished = (stream for stream in self._running if not stream.result.done())
        return {stream.node.index for stream in unfinished if stream.behind(floor) > patience}

    def ask(self, index: int, span: Span | None = None) -> None:
        """Ask a node for the blocks that hold this span of its shard, or for all of it."""
        stripe, node, shard = self._stripe, self._roster.nodes[index], self._shards[index]
        first, end = self._passage.blocks_of(span) if span else (0, stripe.shard_size)
        stream = ShardStream(node, stripe, first, end, self._changed.set)
        if stream.is_whole:
            shard.mark_tried()
        shard.stream = shard.stream or stream
        self._passage.meters.append(stream.meter)
        self._running.append(stream)

    def compute(self, wanted: Sequence[int]) -> None:
        """Needs k whole shards."""
        for index, content in reconstruct_verified(self._stripe, self.whole(), wanted).items():
            self._shards[index].content = content

    def take_finished(self) -> None:
        self._changed.clear()
        for stream in [stream for stream in self._running if stream.result.done()]:
            self._running.remove(stream)
            self._take(stream)

    def wait(self, seconds: float) -> None:
        """Until a stream has advanced since `take_finished`."""
        self._changed.wait(seconds)

    def note_error(self, index: int, error: Damaged | NodeFailure) -> None:
        shard = self._shards[index]
        if isinstance(error, Lagging):
            self._roster.note_late([index], 0)
        elif isinstance(error, NodeFailure):
            shard.node_state, shard.node_failure = NodeState.FAILED, str(error)
        elif str(error) != BAD_CHECKSUM:  # Blocks that fail it may be another node's shard.
            shard.mark_tried()
        self._avoided.add(index)
        self._passage.failing.add(index)
        self._roster.log.add(shard_problem(self._roster.nodes[index], self._stripe, error))

    def close(self) -> None:
        for stream in self._running:
            stream.meter.cancelled = True
        self._running.clear()
        self._shards.clear()

    def _take(self, stream: ShardStream) -> None:
        node, result = stream.node, stream.result.result()
        shard = self._shards[node.index]
        position = result if isinstance(result, int) else None
        if isinstance(result, Damaged | NodeFailure):
            self.note_error(node.index, result)
        elif position is not None and position != node.index:
            self._roster.log.add(bad_shard(node, self._stripe, misplaced(node, position)))
        if position is not None and stream.is_whole:
            self._shards[position].content = stream.buffer
        if position != node.index and shard.stream is stream:
            shard.stream = None
