"""One GET of a shard or of some of its blocks, whose bytes can be used as they are verified."""

import time
from collections.abc import Callable
from functools import partial

from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.meter import Cancelled, Meter
from coopmsr_s3._node.node import Node, RangeIgnored, ShardBody
from coopmsr_s3._places.places import Place
from coopmsr_s3._stripes.recycling import borrow
from coopmsr_s3._stripes.shards import BAD_CHECKSUM, identify


class ShardStream:
    """Runs on the node's pool, and calls `notify` at each advance and at its end. The `result` is
    which shard of the stripe the node holds, normally its own, or else its error.
    """

    def __init__(
        self, node: Place, stripe: Stripe, first: int, end: int, notify: Callable[[], None]
    ) -> None:
        self.node = node
        self.meter = Meter(patient=True)
        self.buffer = borrow(end - first)
        self.is_whole = end - first == stripe.shard_size
        self._stripe = stripe
        self._first = first
        self._verified = 0
        self._notify = notify
        self._pool = node.pool_for(end - first)
        self.result = self._pool.submit(self._run)
        self.result.add_done_callback(lambda _: notify())

    def verified(self, start: int, end: int) -> memoryview:
        """As many of these bytes of the shard as are ready."""
        return self.buffer[: self._verified][start - self._first : end - self._first]

    def behind(self, rate: float) -> float:
        """Seconds since it stalled, or by which it trails this rate. Waiting for its turn behind
        requests that advance is no fault: going round that would only add to the load.
        """
        meter = self.meter
        if not meter.requests:
            return time.monotonic() - max(meter.started, self._pool.last_progress)
        return time.monotonic() - min(meter.last_progress, meter.started + meter.arrived / rate)

    def _run(self) -> int | Exception:
        try:
            return self.node.read(self._fetch)
        except (Cancelled, Damaged, NodeFailure) as error:
            # Its traceback leads back here, so the buffer would wait for the garbage collector.
            return type(error)(*error.args)

    def _fetch(self, node: Node) -> int:
        self.meter.started = self.meter.last_progress = time.monotonic()
        stripe, first, size = self._stripe, self._first, len(self.buffer)
        get = partial(node.stream_shard, stripe.name, stripe.shard_size)
        try:
            get(first, first + size, self._consume, self.meter)
        except RangeIgnored:
            get(0, stripe.shard_size, self._consume, self.meter)  # It keeps only its own blocks.
        return (
            self.node.index if self._verified == size else identify(self.node, stripe, self.buffer)
        )

    def _consume(self, body: ShardBody) -> None:
        stripe, index, grid = self._stripe, self.node.index, self._stripe.grid
        # A second attempt must not overwrite what may be in use.
        body.skip_to(self._first + self._verified)
        rest, step = self.buffer[self._verified :], max(1, body.step // grid.block) * grid.block
        while rest and stripe.table and index < grid.k:
            run, rest = rest[:step], rest[step:]
            body.fill(run)
            if not grid.has_blocks(stripe.table, index, self._first + self._verified, run):
                if self.is_whole:
                    break  # It may be another node's shard.
                raise Damaged(BAD_CHECKSUM)
            self._verified += len(run)
            self._notify()
        body.fill(rest)
