"""Rebuilds a few bytes of a lost shard, in the blocks or the columns that a checksum covers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from coopmsr import RangePlan
from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import Range
from coopmsr_s3._places.places import Place
from coopmsr_s3._stripes.ranges import fetch_ranges

_REQUEST_COST = 64 << 10  # In bytes. A few requests for blocks beat hundreds for narrow columns.

Errors = dict[int, Damaged | NodeFailure]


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
        self._stripe, self._spare = stripe, stripe.code.m - 1 - len(unavailable)
        way = _way_within(most_held, stripe, node, start, end, unavailable)
        self._way: _Way | _Sweep = way
        length = way.wanted.stop - way.wanted.start
        if most_held and length < end - start:
            sweep = _Sweep(stripe, node, start, end, unavailable, most_held)
            if sweep.held <= most_held and sweep.cost / (end - start) < way.cost / length:
                self._way = sweep

    @property
    def helpers(self) -> set[int]:
        return set(self._way.plan.reads)

    @property
    def cost(self) -> int:
        """The bytes that `rebuild` fetches, and an allowance for each request."""
        return self._way.cost

    @property
    def held(self) -> int:
        """The most bytes that `rebuild` allocates."""
        return self._way.held

    def rebuild(self, nodes: Sequence[Place], patience: float) -> tuple[memoryview | None, Errors]:
        """Return the verified bytes, and the helpers' errors. With neither, a helper lied."""
        errors: Errors = {}

        def compute(way: _Way) -> memoryview | None:
            data, failed = fetch_ranges(
                nodes, self._stripe, way.reads(), 0, Meter(), spare=self._spare, patience=patience
            )
            if failed:
                errors.update(failed)
                return None
            rebuilt = way.plan.rebuild(data, out=allocate(way.size))
            return rebuilt if way.is_right(rebuilt) else None

        return self._way.extract(compute), errors


def _way_within(
    most_held: int | None,
    stripe: Stripe,
    node: int,
    start: int,
    end: int,
    unavailable: Collection[int],
) -> "_Way":
    while True:
        ways = [way(stripe, node, start, end, unavailable) for way in (_Columns, _Blocks)]
        if fitting := [way for way in ways if most_held is None or way.held <= most_held]:
            return min(fitting, key=lambda way: way.cost * way.parts)
        if (sooner := _sooner_end(stripe, start, end)) is None:
            return min(ways, key=lambda way: way.held)
        end = sooner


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

    def extract(self, compute: "_Compute") -> memoryview | None:
        rebuilt = compute(self)
        return rebuilt[self.wanted] if rebuilt else None

    @abstractmethod
    def reads(self) -> Mapping[int, Sequence[Range]]: ...

    @abstractmethod
    def is_right(self, rebuilt: memoryview) -> bool: ...


_Compute = Callable[[_Way], memoryview | None]
"""Gives all that a way rebuilds, if that proves right."""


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


class _Sweep:
    """All the columns, a few at a time, of which it keeps what lies in the range. With several
    shards lost, one symbol may take as much to rebuild as all of them.
    """

    def __init__(
        self,
        stripe: Stripe,
        node: int,
        start: int,
        end: int,
        unavailable: Collection[int],
        most_held: int,
    ) -> None:
        grid = stripe.grid
        self._start, self._end, self._symbol = start, end, grid.symbol_size
        self._columns = partial(_Columns, stripe, node, unavailable=unavailable)
        widths = (most_held - (end - start)) // self._columns(0, 1).held
        self._across = min(max(widths, 1) * grid.width, self._symbol)
        first = self._columns(0, self._across)
        self.plan, self.held = first.plan, first.held + end - start
        self.cost = first.cost * -(-self._symbol // self._across)

    def extract(self, compute: _Compute) -> memoryview | None:
        start, end, symbol = self._start, self._end, self._symbol
        kept = allocate(end - start)
        for left in range(0, symbol, self._across):
            across = min(self._across, symbol - left)
            if not (rebuilt := compute(self._columns(left, left + across))):
                return None
            for row in range(start // symbol, -(-end // symbol)):
                at = row * symbol + left
                if (first := max(start, at)) < (last := min(end, at + across)):
                    piece = slice(row * across + first - at, row * across + last - at)
                    kept[first - start : last - start] = rebuilt[piece]
            del rebuilt  # Before the next are fetched.
        return kept
