"""Checksums that verify a piece of a data shard. See docs/formats.md.

A *block* is a run of the shard, and verifies what is read from it. A *column* is the same run of
each of its symbols. Codes work on each column alone, so that is the least that can be rebuilt.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import xxhash

from coopmsr import Code

DIGEST_SIZE = 8
_LEAST_BLOCK = 256 << 10
_BLOCK_PER_DATA_NODE = 24 << 10  # Every node holds all the checksums, so blocks grow with k.
_LEAST_WIDTH = 4096


def block_size(k: int) -> int:
    return max(_LEAST_BLOCK, k * _BLOCK_PER_DATA_NODE)


@dataclass(frozen=True)
class Grid:
    """How the data shards of a stripe are cut. Its table has, for each shard in turn, the digests
    of the blocks and then those of the columns.
    """

    k: int
    shard_size: int
    symbols: int

    @classmethod
    def of(cls, code: Code, stripe_size: int) -> "Grid":
        return cls(code.k, code.shard_size(stripe_size), code.subpacketization)

    @property
    def block(self) -> int:
        return block_size(self.k)

    @property
    def symbol_size(self) -> int:
        return self.shard_size // self.symbols

    @property
    def width(self) -> int:
        return max(_LEAST_WIDTH, self.block // self.symbols)

    @property
    def table_size(self) -> int:
        """A shard of one block needs none, since it has a checksum of its own."""
        if self.shard_size <= self.block:
            return 0
        return self.k * (self._blocks + self._columns) * DIGEST_SIZE

    def table(self, shards: Sequence[memoryview]) -> bytes:
        if not self.table_size:
            return b""
        return b"".join(self.digest_blocks(s) + self.digest_columns(s) for s in shards[: self.k])

    def digest_blocks(self, run: memoryview) -> bytes:
        starts = range(0, len(run), self.block)
        return b"".join(xxhash.xxh3_64_digest(run[at : at + self.block]) for at in starts)

    def digest_columns(self, band: memoryview) -> bytes:
        """A band is some adjacent columns, laid out as a shard with narrower symbols."""
        across, digests = len(band) // self.symbols, []
        for left in range(0, across, self.width):
            width, hasher = min(self.width, across - left), xxhash.xxh3_64()
            for at in range(left, len(band), across):
                hasher.update(band[at : at + width])
            digests.append(hasher.digest())
        return b"".join(digests)

    def has_blocks(self, table: bytes, node: int, offset: int, run: memoryview) -> bool:
        return self._has(table, node, offset // self.block, self.digest_blocks(run))

    def has_columns(self, table: bytes, node: int, left: int, band: memoryview) -> bool:
        return self._has(table, node, self._blocks + left // self.width, self.digest_columns(band))

    def _has(self, table: bytes, node: int, first: int, digests: bytes) -> bool:
        position = node * (self._blocks + self._columns) + first
        return table.startswith(digests, position * DIGEST_SIZE)

    @property
    def _blocks(self) -> int:
        return -(-self.shard_size // self.block)

    @property
    def _columns(self) -> int:
        return -(-self.symbol_size // self.width)
