"""Cuts a source into stripes, and writes their shards and indexes."""

import base64
from collections.abc import Iterable, Iterator
from typing import Any

from coopmsr_s3._catalog.commits import require_quorum, write_to_quorum
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import ArgumentError
from coopmsr_s3._format.blocks import Grid
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.ids import PartId, WriteId
from coopmsr_s3._format.manifests import MAX_SHARDS, Index, Stripe, stripes_per_index
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._objects.source import Source
from coopmsr_s3._reports import Progress


class BodyWriter:
    """Holds one stripe at a time."""

    def __init__(self, roster: Roster, source: Source, stripe_size: int) -> None:
        table = roster.config.code
        self._roster, self._source, self._stripe_size = roster, source, stripe_size
        self._check_size(source.size)
        padding = table.k * table.for_size(stripe_size).subpacketization
        self._buffer = allocate(stripe_size + padding)

    def fill(self, progress: Progress) -> Iterator[int]:
        """Read each stripe in turn, and yield its size."""
        total, buffer = 0, self._buffer[: self._stripe_size]
        while (filled := self._source.fill(buffer)) == len(buffer):
            total += filled
            self._check_size(total)
            yield filled
            progress(filled)
        self._check_size(total + filled)
        self._source.require_sound()
        if filled:  # No read follows a short one, since a terminal could yield more.
            yield filled
            progress(filled)

    def write(self, key: str, version: WriteId, sizes: Iterable[int]) -> dict[str, Any]:
        """Write the stripes as they are filled. Return the fields that describe them in a manifest.

        A version's few stripes need no index, since its manifest can hold them.
        """
        table = self._roster.config.code
        per_index = stripes_per_index(table.k, table.m, self._stripe_size)
        total, unindexed = 0, list[Stripe]()
        is_indexed = isinstance(version, PartId)
        for number, size in enumerate(filter(None, sizes)):
            if len(unindexed) == per_index:
                self._write_index(unindexed)
                is_indexed, unindexed = True, []
            unindexed.append(self._write_stripe(Name(key, version, Kind.SHARD, number), size))
            total += size
        if not is_indexed:
            return stripe_fields(self._roster, key, version, self._stripe_size, unindexed)
        if unindexed:
            self._write_index(unindexed)
        fields = stripe_fields(self._roster, key, version, self._stripe_size)
        return fields | {"size": total, "parts": [(version, total)]}

    def _write_stripe(self, name: Name, size: int) -> Stripe:
        roster, buffer = self._roster, self._buffer
        code = roster.config.code.for_size(size)
        shard_size = code.shard_size(size)
        shards = [buffer[node * shard_size : (node + 1) * shard_size] for node in range(code.k)]
        shards += [allocate(shard_size) for _ in range(code.m)]
        code.encode(buffer[:size], out=shards)
        checksums = tuple(checksum(shard) for shard in shards)
        stripe = Stripe(name, code, size, checksums, Grid.of(code, size).table(shards))
        roster.readmit()
        roster.write_each(name, {index: shards[index] for index in roster.up})
        shards.clear()  # A failed upload's traceback may still point at the list.
        require_quorum(roster, "put")
        return stripe

    def _write_index(self, stripes: list[Stripe]) -> None:
        first = stripes[0].name
        fields = stripe_fields(self._roster, first.key, first.id, self._stripe_size, stripes)
        index = Index(first=first.stripe or 0, **fields)
        write_to_quorum(self._roster, index.name, index.dump(), "put")

    def _check_size(self, size: int) -> None:
        largest = MAX_SHARDS // len(self._roster.nodes) * self._stripe_size
        if size > largest:
            raise ArgumentError(
                f"an object holds at most {largest:,} bytes with this config. "
                "Raise [code] stripe_size"
            )


def stripe_fields(
    roster: Roster, key: str, version: str, stripe_size: int, stripes: Iterable[Stripe] = ()
) -> dict[str, Any]:
    """The fields that a manifest and an index share."""
    stripes = list(stripes)
    tables = [base64.b64encode(stripe.table).decode() for stripe in stripes]
    return {
        "key": key,
        "version": version,
        "size": sum(stripe.size for stripe in stripes),
        "k": roster.k,
        "m": roster.config.code.m,
        "stripe_size": stripe_size,
        "constructions": [stripe.code.construction for stripe in stripes],
        "checksums": [digest for stripe in stripes for digest in stripe.checksums],
        "tables": tables if any(tables) else [],
    }
