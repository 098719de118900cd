"""Rebuilds a few bytes of a lost shard, in the blocks or the columns that a checksum covers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence

from coopmsr import RangePlan
from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import Node, Range
from coopmsr_s3._stripes.ranges import fetch_ranges

_REQUEST_COST = 64 << 10  # In bytes. A few requests for blocks beat hundreds for narrow columns.


class Band:
    """The cheaper way to rebuild bytes `start` to `end` of a data node's shard, or a first part.

    It holds at most `most_held` bytes, and takes a shorter part if it must. If even the shortest
    needs more, it holds as little as it can.
    """

    def __init__(
        self,
        stripe: Stripe,
        node: int,
        start: int,
        end: int,
        unavailable: Collection[int],
        *,
        most_held: int | None = None,
    ) -> None:
        self._stripe = stripe
        while True:
            ways = [way(stripe, node, start, end, unavailable) for way in (_Columns, _Blocks)]
            if fitting := [way for way in ways if most_held is None or way.held <= most_held]:
                self._way = min(fitting, key=lambda way: way.cost * way.parts)
                return
            if (sooner := _sooner_end(stripe, start, end)) is None:
                self._way = min(ways, key=lambda way: way.held)
                return
            end = sooner

    @property
    def cost(self) -> int:
        """The bytes that `rebuild` fetches, and an allowance for each request."""
        return self._way.cost

    @property
    def held(self) -> int:
        """The most bytes that `rebuild` allocates."""
        return self._way.held

    def rebuild(
        self, nodes: Sequence[Node]
    ) -> tuple[memoryview | None, dict[int, Damaged | NodeFailure]]:
        """Return the verified bytes, and the helpers' errors. With neither, a helper lied."""
        way = self._way
        data, errors = fetch_ranges(nodes, self._stripe, way.reads(), 0, Meter())
        if errors:
            return None, errors
        rebuilt = way.plan.rebuild(data, out=allocate(way.size))
        return rebuilt[way.wanted] if way.is_right(rebuilt) else None, {}


def _sooner_end(stripe: Stripe, start: int, end: int) -> int | None:
    """About half way, at the edge of a block or else of a column. None within one column."""
    grid, middle = stripe.grid, (start + end) // 2
    if (edge := middle - middle % grid.block) > start:
        return edge
    if (edge := start - start % grid.block + grid.block) < end:
        return edge
    if (edge := middle - middle % grid.symbol_size % grid.width) > start:
        return edge
    left = start % grid.symbol_size
    edge = start + min(grid.width - left % grid.width, grid.symbol_size - left)
    return edge if edge < end else None


class _Way(ABC):
    """`plan` rebuilds `size` bytes that can be verified, and the `wanted` ones are among them."""

    plan: RangePlan
    size: int
    wanted: slice
    requests: int
    parts = 1
    """How many like it the whole range takes."""

    @property
    def cost(self) -> int:
        return self.plan.bytes_read + self.requests * _REQUEST_COST

    @property
    def held(self) -> int:
        return self.plan.bytes_read + self.plan.scratch_size + self.size

    @abstractmethod
    def reads(self) -> Mapping[int, Sequence[Range]]: ...

    @abstractmethod
    def is_right(self, rebuilt: memoryview) -> bool: ...


class _Blocks(_Way):
    """The blocks that hold the range: few requests, each of about their length."""

    def __init__(
        self, stripe: Stripe, node: int, start: int, end: int, unavailable: Collection[int]
    ) -> None:
        grid = stripe.grid
        self._stripe, self._node, self._first = stripe, node, start - start % grid.block
        self.size = min(grid.shard_size, end + -end % grid.block) - self._first
        self.wanted = slice(start - self._first, end - self._first)
        self.plan = stripe.code.plan_range(
            node, grid.shard_size, self._first, self.size, unavailable, request_cost=_REQUEST_COST
        )
        self.requests = self.plan.range_count

    def reads(self) -> Mapping[int, Sequence[Range]]:
        return self.plan.reads

    def is_right(self, rebuilt: memoryview) -> bool:
        return self._stripe.grid.has_blocks(self._stripe.table, self._node, self._first, rebuilt)


class _Columns(_Way):
    """The columns that hold the range, repaired as a shard with narrower symbols. Bytes that run
    from the end of one symbol into the next have two parts, and this is the first.
    """

    def __init__(
        self, stripe: Stripe, node: int, start: int, end: int, unavailable: Collection[int]
    ) -> None:
        grid = stripe.grid
        symbol = grid.symbol_size
        if end - start >= symbol:
            self._left, self._across, self.wanted = 0, symbol, slice(start, end)
        else:
            row, first = divmod(start, symbol)
            last = min(symbol, first + end - start)
            self._left = first - first % grid.width
            self._across = min(symbol, last + -last % grid.width) - self._left
            offset = row * self._across - self._left
            self.wanted = slice(offset + first, offset + last)
            self.parts = 1 if last - first == end - start else 2
        self._stripe, self._node, self._symbol = stripe, node, symbol
        self.size = grid.symbols * self._across
        self.plan = plan = stripe.code.plan_range(node, self.size, 0, self.size, unavailable)
        is_narrow = self._across < symbol
        self.requests = plan.bytes_read // self._across if is_narrow else plan.range_count

    def reads(self) -> Mapping[int, Sequence[Range]]:
        return {helper: self._in_shard(ranges) for helper, ranges in self.plan.reads.items()}

    def is_right(self, rebuilt: memoryview) -> bool:
        return self._stripe.grid.has_columns(self._stripe.table, self._node, self._left, rebuilt)

    def _in_shard(self, ranges: Sequence[Range]) -> Sequence[Range]:
        if self._across == self._symbol:
            return ranges
        return [
            (row * self._symbol + self._left, self._across)
            for offset, length in ranges
            for row in range(offset // self._across, (offset + length) // self._across)
        ]
