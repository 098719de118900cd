"""Downloads a plan's ranges from its helpers."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait

from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.documents import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Cancelled, Meter
from coopmsr_s3._node.node import Node, Range, RangeIgnored

Reads = Mapping[int, Sequence[Range]]

_MOST_MERGED = 65_536  # Ranges in one request. Bounds memory when a plan has millions.


def group_into_requests(ranges: Iterable[Range], merge_gap: int) -> Iterator[list[Range]]:
    """Ranges that lie at most `merge_gap` bytes apart share a GET, which also fetches the gap."""
    group: list[Range] = []
    for offset, length in ranges:
        if group and (offset - sum(group[-1]) > merge_gap or len(group) == _MOST_MERGED):
            yield group
            group = []
        group.append((offset, length))
    if group:
        yield group


def download(
    nodes: Sequence[Node],
    stripe: Stripe,
    readers: Sequence[Reads],
    merge_gap: int,
    meter: Meter,
) -> tuple[list[dict[int, memoryview]], dict[int, Damaged | NodeFailure]]:
    """Return each reader's bytes by helper, and the helpers' errors. An error stops the rest."""
    parts = [
        [_Part(nodes[helper], stripe, ranges, merge_gap, meter) for helper, ranges in reads.items()]
        for reads in readers
    ]
    every = [part for reader in parts for part in reader]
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
    unproven = {
        p.node: p.fetch_next for p in every if p.node.honours_ranges is None and p.lanes > 1
    }
    run(unproven.items())
    run((part.node, part.fetch_rest) for part in every for _ in range(part.lanes))
    run((part.node, part.fetch_whole) for part in every if part.range_ignored)
    return [{part.node.index: part.buffer for part in reader} for reader in parts], errors


class _Part:
    """One reader's ranges of one helper. Several lanes take requests from it in turn."""

    def __init__(
        self, node: Node, stripe: Stripe, ranges: Sequence[Range], merge_gap: int, meter: Meter
    ) -> None:
        self.node = node
        self.lanes = min(len(ranges), node.connections)
        self.buffer = allocate(sum(length for _, length in ranges))
        self.range_ignored = False
        self._shard = (stripe.name, stripe.shard_size)
        self._ranges = ranges
        self._requests = group_into_requests(ranges, merge_gap)
        self._assigned = 0
        self._meter = meter
        self._lock = threading.Lock()

    def fetch_next(self) -> bool:
        with self._lock:
            ranges = next(self._requests, None)
            if ranges is None:
                return False
            start = self._assigned
            self._assigned += sum(length for _, length in ranges)
            into = self.buffer[start : self._assigned]
        try:
            self.node.read_shard(*self._shard, ranges, into, self._meter)
        except RangeIgnored:
            self.range_ignored = True
        return not self.range_ignored

    def fetch_rest(self) -> None:
        while self.fetch_next():
            pass

    def fetch_whole(self) -> None:
        self.node.read_shard(*self._shard, self._ranges, self.buffer, self._meter, whole=True)
