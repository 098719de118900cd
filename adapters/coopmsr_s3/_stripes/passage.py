"""What a get wants of one stripe, and what it has learned there. No I/O."""

from collections import deque

from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.bucket import Span
from coopmsr_s3._node.meter import Meter


class Passage:
    """Bytes `first` to `last` of a stripe. One reader may fetch them all, or several a *slice*
    each. A reader can be dropped at any time, so what the next one needs to know is kept here.
    """

    def __init__(self, stripe: Stripe, first: int, last: int) -> None:
        self.stripe, self.last = stripe, last
        self.written = first
        self.asked = first
        """Where the next reader starts."""
        self.shard_size, self.grid = stripe.shard_size, stripe.grid
        self.whole_size = stripe.code.n * self.shard_size
        """What it takes to compute any shards from k whole ones."""
        self.failing: set[int] = set()
        """The nodes that have given an error, or lagged."""
        self.meters: deque[Meter] = deque(maxlen=2 * stripe.code.n)
        """Of its latest requests, which show how fast a node can be."""
        self.may_use_bands = bool(stripe.table)
        self.suspects: set[int] = set()
        """The helpers of a band that came out wrong, until their whole shards are verified."""
        self.wants_whole_shards = False
        self.was_refused_memory = False

    def spans(self, first: int, last: int) -> dict[int, Span]:
        """Where these bytes are in each node's shard."""
        size = self.shard_size
        return {
            node: Span(max(0, first - node * size), min(size, last - node * size))
            for node in range(first // size, -(-last // size))
        }

    def blocks_of(self, span: Span) -> Span:
        """The least of a data shard that holds this span, and can be verified."""
        block = self.grid.block if self.stripe.table else self.shard_size
        end = min(self.shard_size, span.end + -span.end % block)
        return Span(span.first - span.first % block, end)

    def end_of_slice(self, size: int) -> int:
        """Of the next one, which has about `size` bytes. Slices share no block, and cut no shard
        that is smaller than they are.
        """
        if self.asked + size >= self.last:
            return self.last
        padded = self.asked + size + self.grid.block // 2  # Padding is not worth a request.
        if (edge := padded - padded % self.shard_size) > self.asked:
            return min(self.last, edge)
        node, at = divmod(self.asked + size, self.shard_size)
        return min(self.last, node * self.shard_size + self.blocks_of(Span(0, at)).end)
