"""Reads bytes of a stripe: from their own shards if it can, else by the cheapest way round."""

import threading
from collections.abc import Iterable, Iterator

from coopmsr_s3._catalog.roster import PATIENCE, Roster, name_nodes, unreachable
from coopmsr_s3._errors import Damaged, DataLostError, NodeFailure, UnavailableError
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import LEFT_BEHIND, RangeIgnored
from coopmsr_s3._stripes.bands import Band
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


class StripeReader:
    """Starts to fetch bytes `first` to `last` at once. A slow node is not waited for, nor given up
    on. `avoided` is shared with the readers of the object's other stripes.
    """

    def __init__(
        self, roster: Roster, stripe: Stripe, first: int, last: int, avoided: set[int]
    ) -> None:
        size = stripe.shard_size
        self._roster, self._stripe, self._avoided = roster, stripe, avoided
        self._wanted = {
            node: (max(0, first - node * size), min(size, last - node * size))
            for node in range(first // size, -(-last // size))
        }
        """What is still to be returned of each shard."""
        self._own: dict[int, ShardStream] = {}
        self._meters: list[Meter] = []
        self._pending: list[ShardStream] = []
        self._shards: dict[int, memoryview] = {}
        self._untried = set(range(stripe.code.n))
        """The nodes whose whole shard is worth asking for."""
        self._failed: dict[int, str] = {}
        self._may_use_bands = bool(stripe.table)
        self._changed = threading.Event()
        direct = [node for node in self._wanted if node not in avoided]
        in_blocks = self._may_use_bands and (
            len(direct) == len(self._wanted) or self._band(self._wanted.keys() & avoided)
        )
        for node in direct:
            self._own[node] = self._start(node, whole=not in_blocks)
        if not in_blocks:
            self._may_use_bands = False
            self._start_spares(self._troubled(set()), set())

    def __iter__(self) -> Iterator[memoryview]:
        for node in list(self._wanted):
            start, end = self._wanted[node]
            while start < end:
                piece = self._next_piece(node)
                start += len(piece)
                self._wanted[node] = (start, end)
                yield piece
            del self._wanted[node]
        for index in self._lagging():
            self._roster.log.add(unreachable(self._roster.nodes[index], LEFT_BEHIND))

    def close(self) -> None:
        for stream in self._pending:
            stream.meter.cancelled = True
        for held in (self._own, self._pending, self._shards):
            held.clear()

    def _next_piece(self, node: int) -> memoryview:
        start, end = self._wanted[node]
        while True:
            self._changed.clear()
            for stream in [stream for stream in self._pending if stream.result.done()]:
                self._take(stream)
            if node in self._shards:
                return self._shards[node][start:end]
            if node in self._own and (piece := self._own[node].verified(start, end)):
                return piece
            lagging = self._lagging()
            self._avoided |= lagging
            troubled = self._troubled(lagging)
            if troubled and len(self._shards) >= self._stripe.code.k:
                self._shards |= reconstruct_verified(self._stripe, self._shards, list(troubled))
                continue
            if not (troubled and self._band(troubled)):
                self._start_spares(troubled, lagging)
            elif node in troubled:
                if rebuilt := self._rebuild(node):
                    return rebuilt
                continue
            if not self._pending and node in troubled:
                raise self._shortage()
            self._changed.wait(PATIENCE / 8)

    def _troubled(self, lagging: set[int]) -> set[int]:
        """The wanted shards whose bytes are neither here nor on their way."""
        coming = self._own.keys() - lagging
        return self._wanted.keys() - self._shards.keys() - coming

    def _band(self, troubled: Iterable[int]) -> Band | None:
        """The band for the first of these shards, if bands cost less than k whole shards."""
        stripe, lost = self._stripe, sorted(troubled)
        gone = self._avoided.union(lost)
        if not self._may_use_bands or len(gone) > stripe.code.m:
            return None
        at_hand = len(self._whole_shards() - gone)
        bands = [Band(stripe, node, *self._wanted[node], gone - {node}) for node in lost]
        saves = sum(band.cost for band in bands) < (stripe.code.k - at_hand) * stripe.shard_size
        return bands[0] if saves else None

    def _rebuild(self, node: int) -> memoryview | None:
        band = self._band([node])
        piece, errors = band.rebuild(self._roster.nodes) if band else (None, {})
        for index, error in errors.items():
            self._note_error(index, error)
        self._may_use_bands = bool(piece or errors)
        return piece

    def _whole_shards(self) -> set[int]:
        """Those that are here or on their way."""
        return self._shards.keys() | {d.node.index for d in self._pending if d.is_whole}

    def _start_spares(self, troubled: set[int], lagging: set[int]) -> None:
        """Ask for whole shards, until the troubled ones or any k are to be expected."""
        expected = self._shards.keys() | self._whole_shards() - lagging
        for node in sorted(self._untried, key=lambda i: (i in self._avoided, i not in troubled, i)):
            if len(expected) >= self._stripe.code.k or expected >= troubled:
                return
            self._may_use_bands = False
            stream = self._start(node, whole=True)
            expected.add(node)
            if node in self._wanted:
                self._own.setdefault(node, stream)

    def _start(self, index: int, *, whole: bool) -> ShardStream:
        stripe, node = self._stripe, self._roster.nodes[index]
        first, end = 0, stripe.shard_size
        if not whole and node.honours_ranges is not False:
            (start, stop), block = self._wanted[index], stripe.grid.block
            first, end = start - start % block, min(end, stop + -stop % block)
        stream = ShardStream(node, stripe, first, end, self._changed.set)
        if stream.is_whole:
            self._untried.discard(index)
        self._meters.append(stream.meter)
        self._pending.append(stream)
        return stream

    def _take(self, stream: ShardStream) -> None:
        node, error = stream.node, stream.result.exception()
        self._pending.remove(stream)
        if isinstance(error, RangeIgnored):
            self._own[node.index] = self._start(node.index, whole=True)
            return
        position = None
        if isinstance(error, Damaged | NodeFailure):
            self._note_error(node.index, error)
            error.__traceback__ = error.__context__ = None  # They hold on to the buffer.
        elif (position := stream.result.result()) != node.index:
            self._roster.log.add(bad_shard(node, self._stripe, misplaced(position)))
        if position is not None and stream.is_whole:
            self._shards[position] = stream.buffer
        if position != node.index and self._own.get(node.index) is stream:
            del self._own[node.index]

    def _note_error(self, index: int, error: Damaged | NodeFailure) -> None:
        if isinstance(error, NodeFailure):
            self._failed[index] = str(error)
        if str(error) != BAD_CHECKSUM:  # Blocks that fail it may be those of another node's shard.
            self._untried.discard(index)
        self._avoided.add(index)
        self._roster.log.add(shard_problem(self._roster.nodes[index], self._stripe, error))

    def _lagging(self) -> set[int]:
        rates = [m.arrived / (m.last_progress - m.started + 1e-3) for m in self._meters]
        floor = max(_SLOWEST_RATE, max(rates, default=0) * _SLOWEST_SHARE)
        running = (stream for stream in self._pending if not stream.result.done())
        return {stream.node.index for stream in running if stream.behind(floor) > PATIENCE}

    def _shortage(self) -> Exception:
        good, k = len(self._shards), self._stripe.code.k
        shortage = f"{self._stripe} needs {k} good shards, and has {good}"
        if good + len(self._failed) >= k:
            index, cause = min(self._failed.items())
            return UnavailableError(
                f"{shortage} without {name_nodes(self._failed)}. Node {index} {cause}"
            )
        return DataLostError(f"{shortage}. Put the object again from another source")
