"""The memory of a stripe that is being written, and the sending of its shards."""

from concurrent.futures import Future

from typing_extensions import Self

from coopmsr_s3._catalog.commits import require_quorum
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._config import CodeTable
from coopmsr_s3._format.blocks import Grid
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.node import Node
from coopmsr_s3._node.threads import Pool

_NOTHING = memoryview(b"")


def stripes_held(table: CodeTable) -> int:
    """By a put. With more parity than data, two would pass the promised four stripes of memory."""
    return 2 if table.m <= table.k else 1


class StripeBuffer:
    """Holds one stripe after another, each with its parity. It takes memory only as it is used."""

    def __init__(self, table: CodeTable, stripe_size: int, object_size: int | None) -> None:
        self._table, self._stripe_size = table, stripe_size
        self._largest = min(object_size or stripe_size, stripe_size)
        self._data = self._parity = _NOTHING
        self.readers: list[int] = []
        """The nodes whose uploads may still read it."""

    def to_fill(self) -> memoryview:
        """An upload that was left behind keeps the memory that it reads."""
        if self.readers or not self._data:
            padding = self._table.k * self._table.for_size(self._largest).subpacketization
            self._data, self._parity = allocate(self._largest + padding), _NOTHING
            self.readers = []
        return self._data[: self._stripe_size]

    def whole_shards(self, size: int, filled: int) -> list[memoryview]:
        """Of a stripe of `size` bytes, the data shards that lie within the first `filled`."""
        shard_size = self._table.for_size(size).shard_size(size)
        return _cut(self._data, shard_size, min(filled, size) // shard_size)

    def encode(self, size: int) -> None:
        code = self._table.for_size(size)
        if len(self._parity) < (needed := code.m * code.shard_size(size)):
            self._parity = allocate(needed)
        code.encode(self._data[:size], out=self.shards(size))

    def shards(self, size: int) -> list[memoryview]:
        code = self._table.for_size(size)
        shard_size = code.shard_size(size)
        return _cut(self._data, shard_size, code.k) + _cut(self._parity, shard_size, code.m)

    def describe(self, name: Name, size: int) -> Stripe:
        code, shards = self._table.for_size(size), self.shards(size)
        checksums = tuple(checksum(shard) for shard in shards)
        return Stripe(name, code, size, checksums, Grid.of(code, size).table(shards))


class StripeSender:
    """Sends one stripe at a time. From `send` to `finish`, roster and buffer are its own."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._thread = Pool(1)
        self._sending: Future[None] | None = None
        self._ahead: dict[int, Future[None] | None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """A put that fails first lets its uploads end, or they could land after it has cleaned up,
        and hold memory that it has given back. Only an interrupt does not wait.
        """
        try:
            if isinstance(error, Exception):
                for upload in filter(None, [self._sending, *self._ahead.values()]):
                    upload.exception()
        finally:
            self._sending, self._ahead = None, {}  # A failure's traceback holds shards.
            self._thread.close()

    def send_ahead(self, name: Name, buffer: StripeBuffer, size: int, filled: int) -> None:
        """Start on the shards that are whole. How that went is left for `send` to find out."""
        shards = buffer.whole_shards(size, filled)
        for node in self._roster.nodes[len(self._ahead) : len(shards)]:
            self._ahead[node.index] = None
            if node.index not in self._roster.down:
                self._ahead[node.index] = node.pool.submit(node.write, name, shards[node.index])

    def send(self, name: Name, buffer: StripeBuffer, size: int, *, in_background: bool) -> None:
        if in_background:
            self._sending = self._thread.submit(self._write_to_quorum, name, buffer, size)
        else:
            self._write_to_quorum(name, buffer, size)

    def finish(self) -> None:
        """Return once all that was sent is on a quorum."""
        if self._sending:
            self._sending.result()
            self._sending = None

    def _write_to_quorum(self, name: Name, buffer: StripeBuffer, size: int) -> None:
        shards, readers, ahead = buffer.shards(size), buffer.readers, self._ahead

        def upload(node: Node) -> None:
            if begun := ahead.get(node.index):
                return begun.result()  # It is before this in the node's queue.
            readers.append(node.index)
            try:
                if own := shards[node.index : node.index + 1]:  # Or it was given up unstarted.
                    node.write(name, own.pop())
            finally:
                readers.remove(node.index)

        self._roster.readmit()
        self._roster.on_each(upload)
        shards.clear()  # From here on, no upload becomes a reader.
        readers.extend(index for index, begun in ahead.items() if begun and not begun.done())
        ahead.clear()
        require_quorum(self._roster, "put")


def _cut(memory: memoryview, shard_size: int, count: int) -> list[memoryview]:
    return [memory[place * shard_size : (place + 1) * shard_size] for place in range(count)]
