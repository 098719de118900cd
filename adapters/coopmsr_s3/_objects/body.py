"""Cuts a source into stripes, and writes their shards and indexes."""

import base64
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from coopmsr_s3._catalog.commits import require_quorum, write_to_quorum
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import ArgumentError
from coopmsr_s3._format.ids import PartId, WriteId
from coopmsr_s3._format.manifests import MAX_SHARDS, Index, Stripe, stripes_per_index
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._objects.destination import Reserve
from coopmsr_s3._objects.download.pace import QUICK_RATE
from coopmsr_s3._objects.sending import StripeBuffer, StripeSender, stripes_held, with_parity
from coopmsr_s3._objects.source import Source
from coopmsr_s3._reports import Progress

_SENT_AHEAD_FROM = 32 << 20


class BodyWriter:
    """Reads and codes each stripe while the one before it is being sent."""

    def __init__(
        self, roster: Roster, source: Source, stripe_size: int, reserve: Reserve | None
    ) -> None:
        table = roster.config.code
        self._roster, self._source, self._stripe_size = roster, source, stripe_size
        self._check_size(source.size)
        self._reserve = reserve
        if reserve and not reserve(memory := self._memory_for(1), True):
            raise MemoryError(f"{memory} bytes were refused for a put")
        self._began = time.monotonic()
        self._buffers = deque([StripeBuffer(table, stripe_size, source.promised_size)])
        """The first has the stripe that was filled last."""
        self._sent_ahead_from = min(stripe_size, _SENT_AHEAD_FROM)
        self._is_unread = False
        self._progress: Progress = lambda _: None
        self._reported = 0

    def fill(self, progress: Progress) -> Iterator[int]:
        """Read each stripe in turn, and yield its size. `progress` is told once it is stored.

        A large first stripe whose size was promised is left for `write` to read.
        """
        self._progress, total = progress, 0
        size = min(self._source.promised_size or 0, self._stripe_size)
        self._is_unread = size >= self._sent_ahead_from
        if not self._is_unread:
            size = self._read()
        while size == self._stripe_size:
            total += size
            self._check_size(total)
            yield size
            self._buffers.rotate()
            size = self._read()
        self._check_size(total + size)
        if size:  # No read follows a short one, since a terminal could yield more.
            yield size

    def write(self, key: str, version: WriteId, sizes: Iterable[int]) -> dict[str, Any]:
        """Write the stripes as they are filled. Return the fields that describe them in a manifest.

        A version's few stripes need no index, since its manifest can hold them.
        """
        table = self._roster.config.code
        per_index = stripes_per_index(table.k, table.m, self._stripe_size)
        total, unindexed = 0, list[Stripe]()
        is_indexed = isinstance(version, PartId)
        with StripeSender(self._roster) as sender:
            for stripe in self._store_stripes(sender, key, version, sizes):
                total += stripe.size
                self._report(total)
                if len(unindexed) == per_index:
                    self._write_index(unindexed)
                    is_indexed, unindexed = True, []
                unindexed.append(stripe)
        if not is_indexed:
            return stripe_fields(self._roster, key, version, self._stripe_size, unindexed)
        if unindexed:
            self._write_index(unindexed)
        fields = stripe_fields(self._roster, key, version, self._stripe_size)
        return fields | {"size": total, "parts": [(version, total)]}

    def _store_stripes(
        self, sender: StripeSender, key: str, version: WriteId, sizes: Iterable[int]
    ) -> Iterator[Stripe]:
        """Yield each once it is on a quorum. No buffer is refilled while an upload reads it."""
        in_flight: deque[Stripe] = deque()
        for number, size in enumerate(filter(None, sizes)):
            name, buffer = Name(key, version, Kind.SHARD, number), self._buffers[0]
            if not number and size < self._sent_ahead_from:
                yield self._write_only_stripe(name, size)
                continue
            if not number:  # No stripe before it keeps the nodes busy.
                self._send_ahead(sender, name, size)
                if size == self._stripe_size != self._source.promised_size:
                    self._add_a_buffer()
            buffer.encode(size)
            if in_flight:
                sender.make_way(in_flight[-1].name)
            sender.start(name, buffer.shards(size))
            in_flight.append(buffer.describe(name, size))
            if len(in_flight) == len(self._buffers):
                sender.finish(in_flight[0].name)
                yield in_flight.popleft()
        for stripe in in_flight:
            sender.finish(stripe.name)
            yield stripe

    def _add_a_buffer(self) -> None:
        """Where memory is shared, a slow source would hold it for long, and gain little."""
        table = self._roster.config.code
        is_quick = (time.monotonic() - self._began) * QUICK_RATE <= self._stripe_size
        if stripes_held(table) > 1 and (
            not self._reserve or (is_quick and self._reserve(self._memory_for(2), False))
        ):
            self._buffers.append(StripeBuffer(table, self._stripe_size, self._source.promised_size))

    def _memory_for(self, stripes: int) -> int:
        most, size = stripes * self._stripe_size, self._source.promised_size
        return with_parity(self._roster.config.code, most if size is None else min(size, most))

    def _write_only_stripe(self, name: Name, size: int) -> Stripe:
        roster, buffer = self._roster, self._buffers[0]
        buffer.encode(size)
        stripe, shards = buffer.describe(name, size), buffer.shards(size)
        roster.readmit()
        roster.write_each(name, {index: shards[index] for index in roster.up})
        shards.clear()  # A failed upload's traceback may still point at the list.
        require_quorum(roster, "put")
        return stripe

    def _read(self, arrived: Callable[[int], None] | None = None) -> int:
        size = self._source.fill(self._buffers[0].to_fill(), arrived)
        if size < self._stripe_size:
            self._source.require_sound()
        return size

    def _send_ahead(self, sender: StripeSender, name: Name, size: int) -> None:
        """Data shards need no coding, so each can go once it is whole."""

        def arrived(filled: int) -> None:
            sender.start(name, self._buffers[0].whole_shards(size, filled))

        if self._is_unread:
            self._is_unread = False
            self._read(arrived)
        arrived(size)

    def _report(self, stored: int) -> None:
        """A small body may be written twice, and counts once."""
        if stored > self._reported:
            self._progress(stored - self._reported)
            self._reported = stored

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
