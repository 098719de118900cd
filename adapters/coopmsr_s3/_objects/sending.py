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

    def __init__(self, table: CodeTable, stripe_size: int) -> None:
        self._table, self._stripe_size = table, stripe_size
        self._data = self._parity = _NOTHING
        self._shards: list[memoryview] = []
        self._readers: list[Node] = []

    def to_fill(self) -> memoryview:
        """An upload that was left behind keeps the memory that it reads."""
        if self._readers or not self._data:
            padding = self._table.k * self._table.for_size(self._stripe_size).subpacketization
            self._data, self._parity = allocate(self._stripe_size + padding), _NOTHING
            self._readers = []
        return self._data[: self._stripe_size]

    def encode(self, name: Name, size: int) -> Stripe:
        code = self._table.for_size(size)
        shard_size = code.shard_size(size)
        if len(self._parity) < code.m * shard_size:
            self._parity = allocate(code.m * shard_size)
        self._shards = shards = [
            memory[place * shard_size : (place + 1) * shard_size]
            for memory, count in ((self._data, code.k), (self._parity, code.m))
            for place in range(count)
        ]
        code.encode(self._data[:size], out=shards)
        checksums = tuple(checksum(shard) for shard in shards)
        return Stripe(name, code, size, checksums, Grid.of(code, size).table(shards))

    def write_to_quorum(self, roster: Roster, name: Name) -> None:
        shards, readers = self._shards, self._readers

        def upload(node: Node) -> None:
            readers.append(node)
            try:
                if own := shards[node.index : node.index + 1]:  # Or it was given up unstarted.
                    node.write(name, own.pop())
            finally:
                readers.remove(node)

        roster.readmit()
        roster.on_each(upload)
        shards.clear()  # From here on, no upload becomes a reader.
        require_quorum(roster, "put")


class StripeSender:
    """Sends one stripe at a time. From `send` to `finish`, roster and buffer are its own."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._thread = Pool(1)
        self._sending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """A put that fails first lets its uploads end, or they could land after it has cleaned up,
        and hold memory that it has given back. Only an interrupt does not wait.
        """
        try:
            if self._sending and isinstance(error, Exception):
                self._sending.exception()
        finally:
            self._sending = None  # Its traceback holds shards.
            self._thread.close()

    def send(self, name: Name, buffer: StripeBuffer, *, in_background: bool) -> None:
        if in_background:
            self._sending = self._thread.submit(buffer.write_to_quorum, self._roster, name)
        else:
            buffer.write_to_quorum(self._roster, name)

    def finish(self) -> None:
        """Return once all that was sent is on a quorum."""
        if self._sending:
            self._sending.result()
            self._sending = None
