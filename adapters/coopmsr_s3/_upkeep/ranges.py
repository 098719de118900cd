"""Downloads a plan's ranges from its helpers."""

import heapq
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from operator import itemgetter
from typing import TypeVar

from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.documents import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Cancelled, Meter
from coopmsr_s3._node.node import Node, Piece, Range, RangeIgnored

T = TypeVar("T")
Reads = Mapping[int, Sequence[Range]]

_MOST_MERGED = 65_536  # Ranges in one request. Bounds memory when a plan has millions.


def group_into_requests(
    ranges: Iterable[tuple[int, T]], length_of: Callable[[T], int], merge_gap: int
) -> Iterator[list[tuple[int, T]]]:
    """Ranges that lie at most `merge_gap` bytes apart share a GET, which also fetches the gap."""
    group: list[tuple[int, T]] = []
    end = 0
    for offset, extent in ranges:
        if group and (offset - end > merge_gap or len(group) == _MOST_MERGED):
            yield group
            group = []
        group.append((offset, extent))
        end = offset + length_of(extent)
    if group:
        yield group


def download(
    nodes: Sequence[Node], stripe: Stripe, readers: Sequence[Reads], merge_gap: int, meter: Meter
) -> tuple[list[dict[int, memoryview]], dict[int, Damaged | NodeFailure]]:
    """Return each reader's bytes by helper, and the helpers' errors. An error stops the rest.

    The readers' ranges must not overlap. Where they touch, they share a request.
    """
    data: list[dict[int, memoryview]] = []
    wanted: dict[int, list[tuple[Sequence[Range], memoryview]]] = {}
    for reads in readers:
        sizes = {helper: sum(map(itemgetter(1), ranges)) for helper, ranges in reads.items()}
        rest = allocate(sum(sizes.values()))
        data.append({})
        for helper, size in sizes.items():
            data[-1][helper], rest = rest[:size], rest[size:]
            wanted.setdefault(helper, []).append((reads[helper], data[-1][helper]))
    helpers = [_Helper(nodes[i], stripe, parts, merge_gap, meter) for i, parts in wanted.items()]
    errors: dict[int, Damaged | NodeFailure] = {}

    def guarded(node: Node, step: Callable[[], object]) -> None:
        try:
            step()
        except Cancelled:
            pass
        except (Damaged, NodeFailure) as error:
            errors[node.index] = type(error)(str(error))  # The original holds on to the buffers.
            meter.cancelled = True

    def run(steps: Iterable[tuple[Node, Callable[[], object]]]) -> None:
        for future in wait([node.pool.submit(guarded, node, step) for node, step in steps]).done:
            future.result()

    # Until a server has shown that it honours Range, it gets one ranged request at a time.
    run((h.node, h.fetch_next) for h in helpers if h.node.honours_ranges is None and h.lanes > 1)
    run((helper.node, helper.fetch_rest) for helper in helpers for _ in range(helper.lanes))
    run((helper.node, helper.fetch_whole) for helper in helpers if helper.range_ignored)
    return data, errors


class _Helper:
    """The requests to one helper. Several lanes take them in turn."""

    def __init__(
        self,
        node: Node,
        stripe: Stripe,
        parts: Sequence[tuple[Sequence[Range], memoryview]],
        merge_gap: int,
        meter: Meter,
    ) -> None:
        self.node = node
        self.lanes = min(sum(len(ranges) for ranges, _ in parts), node.connections)
        self.range_ignored = False
        self._shard = (stripe.name, stripe.shard_size)
        self._parts = parts
        self._requests = group_into_requests(_pieces(parts), len, merge_gap)
        self._meter = meter
        self._lock = threading.Lock()

    def fetch_next(self) -> bool:
        with self._lock:
            pieces = next(self._requests, None)
        try:
            if pieces:
                self.node.read_shard(*self._shard, pieces, self._meter)
        except RangeIgnored:
            self.range_ignored = True
        return bool(pieces) and not self.range_ignored

    def fetch_rest(self) -> None:
        while self.fetch_next():
            pass

    def fetch_whole(self) -> None:
        self.node.read_from_whole_shard(*self._shard, lambda: _pieces(self._parts), self._meter)


def _pieces(parts: Iterable[tuple[Sequence[Range], memoryview]]) -> Iterator[Piece]:
    def of_one_reader(ranges: Sequence[Range], buffer: memoryview) -> Iterator[Piece]:
        for offset, length in ranges:
            yield offset, buffer[:length]
            buffer = buffer[length:]

    return iter(heapq.merge(*(of_one_reader(*part) for part in parts), key=itemgetter(0)))
