"""The one place that makes a request, with its retries and its metering."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Protocol, TypeVar

from coopmsr_s3._config import Config
from coopmsr_s3._errors import Absent, Damaged, NodeFailure, NodeRefused, TooSlow, Unreadable
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.names import LABEL, Name
from coopmsr_s3._node.bucket import (
    AttemptFailed,
    Body,
    Bucket,
    Clock,
    Condition,
    Leftovers,
    ListedObject,
    Page,
    Span,
    Trouble,
    Watch,
    archived,
)
from coopmsr_s3._node.buffers import read_up_to
from coopmsr_s3._node.hurry import Hurry
from coopmsr_s3._node.lateness import Lateness
from coopmsr_s3._node.listing import Lister
from coopmsr_s3._node.meter import Meter, Pace
from coopmsr_s3._node.retry import Retrier
from coopmsr_s3._node.threads import Pool, note_progress

R = TypeVar("R")
Range = tuple[int, int]
"""An offset and a length, as in a repair plan. What one GET asks for is a Span."""

LEFT_BEHIND = "is too slow, and was left behind. Check it and its link"
SMALL_REQUEST = 256 << 10
"""The most bytes of one that need not wait for large ones."""
CRAWL_SECONDS = 4.0
_CRAWL_RATE = 64 << 10  # Bytes per second.
_CRAWL_SHARE = 1 / 8  # Of the speed that k other nodes have.
_PROBE_SECONDS = 1.0
_CHUNK = 1 << 20
_DISK_CHUNK = 4 << 20  # Each read of a disk wakes two threads.


class RangeIgnored(Exception):
    """The server answers a range with the whole object. Nothing of it was read."""


class Peers(Protocol):
    """All the nodes of a store."""

    config: Config
    hurry: Hurry

    def __iter__(self) -> Iterator["Node"]: ...


class Node:
    """Every method may raise NodeFailure. Work for a node runs on that node's own threads,
    so one that hangs cannot take any from the others. Those of its `pool` are for large bodies.
    """

    def __init__(self, number: int, location: str, bucket: Bucket, peers: Peers) -> None:
        network = peers.config.network
        self.number, self.location = number, location
        self.connections = network.connections
        self.pool = Pool(self.connections)
        self._small_pool = Pool(self.connections)
        self.lateness = Lateness(self._small_pool, self._list_label)
        self.honours_ranges: bool | None = None
        self.label: Label | None = None
        """As last read, unless something has since cast doubt on it."""
        self.label_time = -math.inf
        """When that was asked for."""
        self.full_note_due = -math.inf
        """From when it is worth looking again whether it is noted as full."""
        self.clock: Clock = bucket
        self._bucket = bucket
        self._peers = peers
        self._pace = Pace()
        self._probe: Future[None] | None = None
        self._next_probe = 0.0
        self._closed = threading.Event()
        self._reads = Retrier(network.attempts, self._closed, rests_on_refusal=False)
        self._writes = Retrier(network.attempts, self._closed, rests_on_refusal=True)
        self._deletions = Retrier(network.attempts, self._closed, rests_on_refusal=True)
        self._lister = Lister(bucket, self._reads, self._watch)

    def __str__(self) -> str:
        return f"node {self.number} ({self.location})"

    @property
    def read_failure(self) -> NodeFailure | None:
        """Why no read is being sent for now, if that is so."""
        return self._reads.resting

    @property
    def write_failure(self) -> NodeFailure | None:
        return self._writes.resting

    @property
    def answers_at_once(self) -> bool:
        """Whether a short read is worth trying in a hurry."""
        return self._bucket.is_at_hand and self._peers.hurry.suits(self.number)

    def pool_for(self, size: int) -> Pool:
        return self._small_pool if size <= SMALL_REQUEST else self.pool

    def forget_failures(self) -> None:
        for retrier in (self._reads, self._writes, self._deletions):
            retrier.reset()

    def check_recovery(self, *, at_once: bool) -> Future[None]:
        """End the node's rest if it answers, which is found out in the background."""

        def probe() -> None:
            try:
                with suppress(AttemptFailed, NodeFailure):
                    self._list_label()
                    self.forget_failures()
            finally:
                self._next_probe = time.monotonic() + _PROBE_SECONDS

        is_due = at_once or time.monotonic() >= self._next_probe
        if not self._probe or (is_due and self._probe.done()):
            self._probe = self._small_pool.submit(probe)
        return self._probe

    def let_go(self) -> None:
        self._bucket.let_go()

    def close(self) -> None:
        self._closed.set()
        self.pool.close()
        self._small_pool.close()
        self._bucket.close()

    def create_bucket(self) -> None:
        self._writes.run(self._bucket.create, "")

    def inspect(self) -> Condition:
        return self._reads.run(self._bucket.inspect, "")

    def mend(self, vet_label: Callable[[bytes], None]) -> bool:
        has_gaps = self._reads.run(lambda: self._bucket.mend(vet_label), "")
        self.label = None
        self.forget_failures()
        return has_gaps

    def free_leftovers(self, *, dry_run: bool) -> Leftovers:
        return self._deletions.run(lambda: self._bucket.free_leftovers(dry_run=dry_run), "")

    def write(self, name: Name | str, content: bytes | memoryview = b"") -> bool:
        """Return whether the node itself has said that it holds it."""
        path = str(name)
        return self._writes.run(lambda: self._bucket.write(path, content, self._watch()), path)

    def write_soon(self, name: Name, content: bytes | memoryview) -> Future[bool] | None:
        """See `Bucket.write_soon`."""
        return None if self.write_failure else self._bucket.write_soon(str(name), content)

    def delete(self, name: Name | str) -> None:
        """Raises Retained if the node keeps the bytes."""
        path = str(name)
        with suppress(Absent):
            self._deletions.run(
                lambda: self._bucket.delete(path, self._watch()),
                path,
                diagnose=lambda failure: self._consult_listing(path, failure),
            )

    def list_page(
        self, prefix: str, token: str | None = None, after: str = "", limit: int | None = None
    ) -> Page:
        return self._lister.page(prefix, after, token, limit)

    def list_all(self, prefix: str, after: str = "") -> Iterator[ListedObject]:
        token = None
        while True:
            objects, token = self.list_page(prefix, token, after)
            yield from objects
            if not token:
                return

    def read_document(self, name: Name | str, limit: int) -> bytes:
        return self._get(str(name), None, lambda body: _read_all(body, limit), None)

    def read_shard(
        self,
        name: Name,
        size: int,
        ranges: Sequence[Range],
        into: memoryview,
        meter: Meter,
        *,
        whole: bool = False,
    ) -> None:
        """Fill `into` with these ranges of a shard of `size` bytes, in one GET that spans them,
        or that asks for the `whole` shard.
        """
        first, end = (0, size) if whole else (ranges[0][0], sum(ranges[-1]))

        def copy(body: ShardBody) -> None:
            rest = into
            for offset, length in ranges:
                body.skip_to(offset)
                body.fill(rest[:length])
                rest = rest[length:]

        self.stream_shard(name, size, first, end, copy, meter)

    def stream_shard(
        self,
        name: Name,
        size: int,
        first: int,
        end: int,
        consume: Callable[["ShardBody"], None],
        meter: Meter,
    ) -> None:
        """GET these bytes of a shard. `consume` is called afresh for each attempt."""
        span = None if end - first == size else Span(first, end)
        if span and self.honours_ranges is False:
            raise RangeIgnored

        def read(body: Body) -> None:
            if body.refusal and body.object_size != size:  # A shard may hold any bytes.
                raise body.refusal
            if body.object_size not in (None, size):
                raise Damaged(f"has {body.object_size} bytes instead of {size}")
            if span:
                self._check_span(body.span or Span(0, size), span, size)
            shard = ShardBody(
                body, first, meter, _DISK_CHUNK if self._bucket.is_at_hand else _CHUNK
            )
            consume(shard)
            shard.skip_to(end)
            if body.readinto(memoryview(bytearray(1))):
                raise Damaged("is too long")

        self._get(str(name), span, read, meter)

    def _get(
        self, path: str, span: Span | None, read: Callable[[Body], R], meter: Meter | None
    ) -> R:
        def request() -> R:
            if meter:
                meter.count_request()
            with self._bucket.read(path, span, self._watch(meter)) as body:
                return read(body)

        def diagnose(failure: AttemptFailed) -> None:
            self._consult_listing(path, failure)
            if failure.trouble is Trouble.UNREADABLE and self._serves_others_than(path):
                raise Unreadable(f"cannot be read: the node {failure}") from None

        patient = bool(meter and meter.patient) and isinstance(self.read_failure, TooSlow)
        return self._reads.run(request, path, diagnose=diagnose, may_rest=not patient)

    def _consult_listing(self, path: str, failure: AttemptFailed) -> None:
        if failure.trouble is Trouble.FORBIDDEN:
            try:
                listed = self.list_page(path).objects
            except NodeFailure:
                return
            if not (found := next((item for item in listed if item.path == path), None)):
                raise Absent("is missing") from None
            if found.archive_class:
                raise NodeRefused(archived(found.archive_class)) from None

    def _serves_others_than(self, path: str) -> bool:
        try:
            if path == LABEL:
                self._list_label()
            else:
                with self._bucket.read(LABEL, None, self._watch()) as body:
                    _read_all(body, _CHUNK)
        except (AttemptFailed, NodeFailure, Damaged):
            return False
        return True

    def _list_label(self) -> None:
        self._bucket.list_page(LABEL, "", None, self._watch())

    def _check_span(self, sent: Span, asked: Span, size: int) -> None:
        if sent == (0, size):
            self.honours_ranges = False
            raise RangeIgnored
        if sent != asked:
            cause = "sent another range than the one asked for. Check any proxy before it"
            raise AttemptFailed(Trouble.BROKEN, cause)
        if self.honours_ranges is None:
            self.honours_ranges = True

    def _watch(self, meter: Meter | None = None) -> Watch:
        """Ends a request that crawls, which no timeout would."""
        moved, spent = 0, 0.0

        def watch(amount: int, seconds: float) -> None:
            nonlocal moved, spent
            self._pace.add(amount, seconds)
            note_progress()
            if meter:
                meter.note_arrival(amount)
            # One long pause, perhaps of our own, is a matter for the timeout.
            moved, spent = moved + amount, spent + min(seconds, CRAWL_SECONDS / 4)
            if spent >= CRAWL_SECONDS:
                # Shards can be read elsewhere. For all else, the node's total speed is what counts.
                lanes = 1 if meter else self.pool.busy + self._small_pool.busy
                if not (meter and meter.patient) and self._is_a_crawl(moved / spent, lanes):
                    raise TooSlow(LEFT_BEHIND)
                moved, spent = 0, 0.0

        return watch

    def _is_a_crawl(self, rate: float, lanes: int) -> bool:
        """On a slow link of our own every node is slow, and none is to blame."""
        others = [peer for peer in self._peers if peer is not self and not peer.read_failure]
        fast = sum(rate < peer._pace.rate * _CRAWL_SHARE for peer in others)
        return rate * lanes < _CRAWL_RATE and fast >= self._peers.config.code.k


def _read_all(body: Body, limit: int) -> bytes:
    if body.refusal:
        raise body.refusal
    if (body.object_size or 0) > limit or len(
        content := read_up_to(body.readinto, limit + 1)
    ) > limit:
        raise Damaged(f"is larger than the limit of {limit} bytes")
    return content


class ShardBody:
    """A response that stands at `position` of its shard."""

    def __init__(self, body: Body, position: int, meter: Meter, step: int) -> None:
        self.step = step
        """The bytes that are worth reading at once."""
        self._body = body
        self._position = position
        self._meter = meter

    def fill(self, buffer: memoryview) -> None:
        self._position += len(buffer)
        while buffer:
            if not (count := self._body.readinto(buffer[: self.step])):
                cause = "cut a response short. Check the server and any proxy before it"
                raise AttemptFailed(Trouble.UNREADABLE, cause)
            self._meter.count_bytes(count)
            buffer = buffer[count:]

    def skip_to(self, position: int) -> None:
        while self._position < position:
            self.fill(memoryview(bytearray(min(_CHUNK, position - self._position))))
