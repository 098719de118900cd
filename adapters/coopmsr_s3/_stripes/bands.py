"""Rebuilds a few bytes of a shard, by running the repair plan on only their columns."""

from collections.abc import Collection, Sequence

from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import Node, Range
from coopmsr_s3._stripes.ranges import fetch_ranges

_REQUEST_COST = 16 << 10  # In bytes. It rules out the plans that have very many short ranges.


class Band:
    """The columns that hold bytes `start` to `end` of a node's shard. Bytes that run from the end
    of one symbol into the next need two bands, and this is the first.
    """

    def __init__(
        self, stripe: Stripe, node: int, start: int, end: int, unavailable: Collection[int]
    ) -> None:
        grid = stripe.grid
        symbol = grid.symbol_size
        if end - start >= symbol:
            self._left, self._across, self._wanted = 0, symbol, slice(start, end)
        else:
            row, first = divmod(start, symbol)
            last = min(symbol, first + end - start)
            self._left = first - first % grid.width
            self._across = min(symbol, last + -last % grid.width) - self._left
            offset = row * self._across - self._left
            self._wanted = slice(offset + first, offset + last)
        self._stripe, self._node, self._symbol = stripe, node, symbol
        self._plan = stripe.code.plan_repair(
            [node], shard_size=grid.symbols * self._across, unavailable=unavailable
        )

    @property
    def cost(self) -> int:
        plan, is_narrow = self._plan, self._across < self._symbol
        requests = plan.bytes_read // self._across if is_narrow else plan.range_count
        return plan.bytes_read + requests * _REQUEST_COST

    def rebuild(
        self, nodes: Sequence[Node]
    ) -> tuple[memoryview | None, dict[int, Damaged | NodeFailure]]:
        """Return the verified bytes, and the helpers' errors. With neither, a helper lied."""
        stripe, plan = self._stripe, self._plan
        reads = {helper: self._in_shard(ranges) for helper, ranges in plan.reads.items()}
        data, errors = fetch_ranges(nodes, stripe, reads, 0, Meter())
        if errors:
            return None, errors
        band = allocate(plan.shard_size)
        plan.rebuild(data, out={self._node: band})
        is_right = stripe.grid.has_columns(stripe.table, self._node, self._left, band)
        return band[self._wanted] if is_right else None, {}

    def _in_shard(self, ranges: Sequence[Range]) -> Sequence[Range]:
        if self._across == self._symbol:
            return ranges
        return [
            (row * self._symbol + self._left, self._across)
            for offset, length in ranges
            for row in range(offset // self._across, (offset + length) // self._across)
        ]
