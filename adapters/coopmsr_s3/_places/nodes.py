"""All the nodes of an open store."""

from collections.abc import Iterable
from concurrent.futures import Future
from functools import lru_cache

from coopmsr_s3._config import Config
from coopmsr_s3._format.layouts import Layout, Row, Seat
from coopmsr_s3._node.absent import AbsentBucket
from coopmsr_s3._node.bucket import Bucket
from coopmsr_s3._node.hurry import Hurry
from coopmsr_s3._node.node import Node
from coopmsr_s3._node.opening import open_buckets
from coopmsr_s3._places.lease import Lease
from coopmsr_s3._places.places import Places

_MOST_ROWS = 4096
_NOT_IN_CONFIG = (
    "is in the store's layout, and not in this config. Add its [[node]] table, and send any "
    "gateway a SIGHUP"
)
VACANT = "is in the place of a node that was dropped. Let `coopmsr rebalance` run to its end"


class Nodes(list[Node]):
    """Those of a config, unless other `buckets` are given. If they are `serving`, many operations
    share them, and none may make the others wait for a dead node again.
    """

    def __init__(
        self, config: Config, buckets: Iterable[Bucket] | None = None, *, serving: bool = False
    ) -> None:
        self.config = config
        self.is_serving = serving
        self.hurry = Hurry()
        self.lease = Lease(Layout.fixed(config.code.k, config.code.m))
        self.layout_source: int | None = None
        """The node that last gave a layout."""
        self.own_store: str | None = None
        """The id that the first k + m nodes have shown. No other store's layout is taken."""
        self.unconfirmed: tuple[Layout, float] | None = None
        """A layout of which none of those would say, and until when they are not asked again."""
        buckets = open_buckets(config) if buckets is None else buckets
        super().__init__(self._new_node(*numbered) for numbered in enumerate(buckets))
        self._replaced: list[Node] = []
        self._stand_ins: dict[tuple[int, str], Node] = {}
        self.places = lru_cache(_MOST_ROWS)(self._places)

    def everyone(self, layout: Layout) -> Places:
        """Each under its own number, with those that have left or have yet to join."""
        return self.places(tuple(map(Seat, range(max(len(self), len(layout.members))))))

    def of_seat(self, seat: Seat) -> list[Node]:
        if seat.state == "vacant":
            return [self._stand_in(seat.node, VACANT)]
        return [self[i] if i < len(self) else self._stand_in(i, _NOT_IN_CONFIG) for i in seat.nodes]

    def reconfigure(self, config: Config) -> None:
        """A node whose table has changed stays usable, for the operations that are under way.
        Every folder is let go of, so that one which is no longer used can be unmounted.
        """
        buckets, old, self.config = open_buckets(config), self.config, config
        for number, bucket in enumerate(buckets):
            if number == len(self):
                self.append(self._new_node(number, bucket))
            elif old.network == config.network and old.node[number].reaches_as(config.node[number]):
                bucket.close()
            else:
                self._replaced.append(self[number])
                self[number] = self._new_node(number, bucket)
        self._replaced += self[len(config.node) :]
        del self[len(config.node) :]
        self.places = lru_cache(_MOST_ROWS)(self._places)
        for node in (*self, *self._replaced):
            node.let_go()

    def start_afresh(self, nodes: list[Node], *, remembering: bool) -> list[Future[None]]:
        """Forget their failures. When serving or `remembering`, those that rest go on resting until
        they answer again, as long as a quorum does without them. Return the probes of those.
        """
        resting = [node for node in nodes if node.read_failure or node.write_failure]
        may_rest = self.config.may_miss_a_write * len(nodes) // self.config.n
        if not (remembering or self.is_serving) or len(resting) > may_rest:
            for node in nodes:
                node.forget_failures()
            return []
        if not remembering:
            for node in set(nodes).difference(resting):
                node.forget_failures()
        return [node.check_recovery(at_once=not remembering) for node in resting]

    def close(self) -> None:
        self.hurry.close()
        for node in (*self, *self._replaced, *self._stand_ins.values()):
            node.close()

    def _new_node(self, number: int, bucket: Bucket) -> Node:
        return Node(number, self.config.node[number].location, bucket, self)

    def _places(self, row: Row) -> Places:
        return Places(row, self)

    def _stand_in(self, number: int, cause: str) -> Node:
        if (number, cause) not in self._stand_ins:
            location = self[number].location if number < len(self) else "no address"
            new = Node(number, location, AbsentBucket(cause), self)
            self._stand_ins.setdefault((number, cause), new)  # Another thread may be first.
        return self._stand_ins[number, cause]
