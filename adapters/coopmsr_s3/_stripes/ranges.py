"""Fetches a plan's ranges from its helpers."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from coopmsr_s3._errors import Damaged, Lagging, NodeFailure
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Cancelled, Meter
from coopmsr_s3._node.node import LEFT_BEHIND, Range, RangeIgnored
from coopmsr_s3._places.places import Place

_MOST_MERGED = 65_536  # Ranges in one request. Bounds memory when a plan has millions.
_SLOWEST_SHARE = 1 / 4  # Of the speed that half of the helpers have.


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


def fetch_ranges(
    nodes: Sequence[Place],
    stripe: Stripe,
    reads: Mapping[int, Sequence[Range]],
    merge_gap: int,
    meter: Meter,
    *,
    spare: int = 0,
    patience: float = 0,
) -> tuple[dict[int, memoryview], dict[int, Damaged | NodeFailure]]:
    """Return the bytes by helper, and the helpers' errors. An error stops the rest.

    Up to `spare` helpers are left behind, once they trail the others by over `patience` seconds.
    """
    sizes = {index: sum(length for _, length in ranges) for index, ranges in reads.items()}
    rest, helpers = allocate(sum(sizes.values())), []
    for index, size in sizes.items():
        helpers.append(_Helper(nodes[index], stripe, reads[index], rest[:size], merge_gap, meter))
        rest = rest[size:]
    errors: dict[int, Damaged | NodeFailure] = {}

    def guarded(node: Place, step: Callable[[], object]) -> None:
        try:
            step()
        except Cancelled:
            pass
        except (Damaged, NodeFailure) as error:
            errors[node.index] = type(error)(str(error))  # The original holds on to the buffers.
            meter.cancelled = True

    def run(steps: Iterable[tuple[Place, Callable[[], object]]]) -> None:
        if errors:
            return
        started = {n.pool_for(sizes[n.index]).submit(guarded, n, s): n.index for n, s in steps}
        for index in _await_all_but_laggards(started, len(helpers), spare, patience):
            errors.setdefault(index, Lagging(LEFT_BEHIND))
            meter.cancelled = True

    # Until a server has shown that it honours Range, it gets one ranged request at a time.
    run((h.node, h.fetch_next) for h in helpers if h.node.honours_ranges is None and h.lanes > 1)
    run((helper.node, helper.fetch_rest) for helper in helpers for _ in range(helper.lanes))
    run((helper.node, helper.fetch_whole) for helper in helpers if helper.range_ignored)
    return {helper.node.index: helper.buffer for helper in helpers}, errors.copy()


def _await_all_but_laggards(
    running: dict[Future[None], int], helper_count: int, spare: int, patience: float
) -> set[int]:
    """`running` has the helper of each step. Return those that are left behind."""
    began, deadline = time.monotonic(), None
    while helpers := set(running.values()):
        now = time.monotonic()
        if deadline is None and 2 * len(helpers) <= helper_count:
            deadline = max(now + patience, began + (now - began) / _SLOWEST_SHARE)
        left = deadline - now if deadline is not None and len(helpers) <= spare else None
        if left is not None and left <= 0:
            break
        for step in wait(running, left, FIRST_COMPLETED).done:
            del running[step]
            step.result()
    for step in running:
        step.cancel()
    return helpers


class _Helper:
    """The requests to one helper. Several lanes take them in turn."""

    def __init__(
        self,
        node: Place,
        stripe: Stripe,
        ranges: Sequence[Range],
        buffer: memoryview,
        merge_gap: int,
        meter: Meter,
    ) -> None:
        self.node = node
        self.lanes = min(len(ranges), node.connections)
        self.buffer = self._unassigned = buffer
        self.range_ignored = False
        self._shard = (stripe.name, stripe.shard_size)
        self._ranges = ranges
        self._requests = group_into_requests(ranges, merge_gap)
        self._meter = meter
        self._lock = threading.Lock()

    def fetch_next(self) -> bool:
        with self._lock:
            if not (ranges := next(self._requests, None)):
                return False
            size = sum(length for _, length in ranges)
            into, self._unassigned = self._unassigned[:size], self._unassigned[size:]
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
