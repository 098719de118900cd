"""The memory of a stripe that is being written, and the sending of its shards."""

from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from typing_extensions import Self

from coopmsr_s3._catalog.commits import require_quorum
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._config import CodeTable
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._format.blocks import Grid
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._format.names import Name
from coopmsr_s3._node.buffers import allocate

_NOTHING = memoryview(b"")
_STILL_RUNNING = 3 / 4  # Of a stripe's uploads, when the next stripe starts.


def stripes_held(table: CodeTable) -> int:
    """By a put. With more parity than data, two would pass the promised four stripes of memory."""
    return 2 if table.m <= table.k else 1


def with_parity(table: CodeTable, size: int) -> int:
    return size * (table.k + table.m) // table.k


class StripeBuffer:
    """Holds one stripe after another, each with its parity. It takes memory only as it is used."""

    def __init__(self, table: CodeTable, stripe_size: int, object_size: int | None) -> None:
        self._table, self._stripe_size = table, stripe_size
        self._largest = min(object_size or stripe_size, stripe_size)
        self._data = self._parity = _NOTHING

    def to_fill(self) -> memoryview:
        if not self._data:
            padding = self._table.k * self._table.for_size(self._largest).subpacketization
            self._data = allocate(self._largest + padding)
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
    """Runs the uploads of stripes in the background. Their buffers are in use until `finish`."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._uploads: dict[Name, dict[int, Future[Any] | None]] = {}
        """By stripe and node. None is for a node that was down, or whose outcome is noted."""
        self._shards: dict[Name, tuple[int, list[memoryview]]] = {}
        """With the epoch in which the first was sent. In another, they all go again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """A put that fails first lets its uploads end, or they could land after it has cleaned up,
        and hold memory that it has given back. Only an interrupt does not wait.
        """
        if isinstance(error, Exception):
            wait([upload for name in self._uploads for upload in self._running(name)])
        self._uploads.clear()  # A failure's traceback holds shards.
        self._shards.clear()

    def start(self, name: Name, shards: list[memoryview]) -> None:
        """The first few of a stripe's shards will do, if it is called again with more."""
        uploads = self._uploads.setdefault(name, {})
        if len(uploads) < len(shards):
            self._roster.readmit()
            self._roster.note_writing()
            self._shards[name] = self._shards.get(name, (self._roster.layout.epoch,))[0], shards
        for node in self._roster.nodes[len(uploads) : len(shards)]:
            is_up = node.index not in self._roster.down
            upload = node.pool.submit(node.write, name, shards[node.index]) if is_up else None
            uploads[node.index] = upload

    def make_way(self, name: Name) -> None:
        """Wait until the next stripe should start: before the link falls idle, but so late that
        this one ends well ahead of it, and its buffer is refilled in time.

        The first stripe ends before the next starts. If two PUTs create one folder at once,
        rclone's server can acknowledge both, and then serve one of them empty.
        """
        share = _STILL_RUNNING if name.stripe else 0
        while len(running := self._running(name)) > share * len(self._roster.up):
            wait(running, None, FIRST_COMPLETED)
            self._note_outcomes(name)

    def finish(self, name: Name) -> None:
        """Return once the stripe is on a quorum, and none of its uploads is left."""
        wait(self._running(name))
        self._note_outcomes(name)
        del self._uploads[name]
        roster, (epoch, shards) = self._roster, self._shards.pop(name)
        if roster.catch_up() or roster.layout.epoch != epoch:
            roster.write_each(name, dict(enumerate(shards)))
        require_quorum(roster, "put")

    def _running(self, name: Name) -> list[Future[Any]]:
        return [upload for upload in self._uploads[name].values() if upload]

    def _note_outcomes(self, name: Name) -> None:
        roster, uploads = self._roster, self._uploads[name]
        for index, upload in uploads.items():
            if upload and upload.done():
                uploads[index] = None
                if not isinstance(failure := upload.exception(), NodeFailure):
                    upload.result()
                elif not roster.catch_up() and roster.layout.epoch == self._shards[name][0]:
                    roster.mark_down(index, failure)
        require_quorum(roster, "put")


def _cut(memory: memoryview, shard_size: int, count: int) -> list[memoryview]:
    return [memory[place * shard_size : (place + 1) * shard_size] for place in range(count)]
