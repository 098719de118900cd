"""Finds out early which shards are missing, for a get that comes to them one by one."""

from collections.abc import Iterable
from contextlib import suppress

from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.meter import Cancelled, Meter
from coopmsr_s3._node.node import RangeIgnored
from coopmsr_s3._places.places import Place


class Scout:
    """Asks each node once for a byte. Going round a shard takes those before it, which would have
    to be fetched again if its loss were found only in its turn. Answers are hints: none is waited
    for or reported.
    """

    def __init__(self) -> None:
        self.doubted: set[int] = set()
        self._asked: set[int] = set()
        self._meter = Meter()

    def ask(self, nodes: Iterable[Place], stripe: Stripe) -> None:
        for node in nodes:
            if node.index not in self._asked:
                self._asked.add(node.index)
                node.pool_for(1).submit(self._look, node, stripe)

    def close(self) -> None:
        self._meter.cancelled = True

    def _look(self, node: Place, stripe: Stripe) -> None:
        byte = memoryview(bytearray(1))
        try:
            with suppress(Cancelled):
                node.read_shard(stripe.name, stripe.shard_size, [(0, 1)], byte, self._meter)
        except (Damaged, NodeFailure, RangeIgnored):
            self.doubted.add(node.index)
