"""get and ls."""

import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from coopmsr_s3._catalog.current import current_copies, find_current, is_superseded, read_key
from coopmsr_s3._catalog.listings import scan
from coopmsr_s3._catalog.roster import NO_STORE, PATIENCE, Roster, name_nodes, unreachable
from coopmsr_s3._errors import (
    ArgumentError,
    Damaged,
    DataLostError,
    NodeFailure,
    NotFoundError,
    UnavailableError,
)
from coopmsr_s3._format.documents import Manifest, Stripe
from coopmsr_s3._format.names import MANIFESTS, Kind
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import LEFT_BEHIND, Node, Nodes
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._objects.shards import (
    bad_shard,
    misplaced,
    read_verified,
    reconstruct_verified,
    shard_problem,
)
from coopmsr_s3._reports import ObjectInfo, Problem, ProblemLog, Progress

_MOST_RESTARTS = 8
_SLOWEST_RATE = 16 << 10  # Bytes per second.
_SLOWEST_SHARE = 1 / 8  # Of the rate of the stripe's fastest node.


def list_objects(roster: Roster, prefix: str) -> Iterator[ObjectInfo]:
    roster.call_roll(enough=roster.config.write_quorum)
    roster.require_witnesses("ls")
    is_there = not roster.is_unlabelled
    for listing in scan(roster, prefix, (MANIFESTS,)):
        is_there = True
        copies = current_copies(roster, listing)
        roster.require_witnesses("ls")
        if copies and copies[0].name.kind is Kind.MANIFEST:
            modified = min(entry.listed.modified for entry in copies)
            yield ObjectInfo(listing.key, copies[0].name.number or 0, modified)
    roster.require_witnesses("ls")
    if not is_there:
        roster.log.add(Problem("unavailable", NO_STORE))


def not_found(roster: Roster, key: str) -> NotFoundError:
    if roster.is_unlabelled:
        return NotFoundError(f"cannot find {key!r}, as {NO_STORE}")
    return NotFoundError(f"no object has the key {key!r}. `coopmsr ls` lists the keys")


def get(
    nodes: Nodes,
    log: ProblemLog,
    key: str,
    destination: Destination,
    offset: int,
    length: int | None,
    progress: Progress,
) -> None:
    """Write one version. If gc removes it meanwhile, start again with the one that replaced it."""
    unreadable: set[str] = set()
    for _ in range(_MOST_RESTARTS):
        roster, current = Roster(nodes, log), None
        listing = read_key(roster, key, "get")
        try:
            current = find_current(roster, listing, unreadable)
            if not (current and current.manifest):
                raise not_found(roster, key)
            for problem in current.problems(roster):
                log.add(problem)
            span = _span(current.manifest, offset, length)
            for chunk in _Reader(roster).read(current.manifest, *span):
                destination.write(chunk)
                progress(len(chunk))
                del chunk
            return
        except (DataLostError, UnavailableError):
            if current and current.unacknowledged and destination.rewind():
                unreadable.add(current.name.version)
                continue
            tried = current.copies if current else next(iter(listing.commits), None)
            if not (tried and is_superseded(roster, tried[0].name)):
                raise
            if not destination.rewind():
                break
    raise UnavailableError(f"{key!r} was replaced and collected during the read. Get it again")


def _span(manifest: Manifest, offset: int, length: int | None) -> tuple[int, int]:
    if offset and offset >= manifest.size:
        raise ArgumentError(
            f"the range starts at byte {offset}, and {manifest.key!r} has {manifest.size} bytes"
        )
    start = offset if offset >= 0 else max(0, manifest.size + offset)
    return start, manifest.size if length is None else min(manifest.size, start + length)


class _Reader:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._avoided = set(roster.down)

    def read(self, manifest: Manifest, start: int, end: int) -> Iterator[memoryview]:
        while start < end:
            index, first = divmod(start, manifest.stripe_size)
            stripe = manifest.stripe(index)
            last = min(stripe.size, first + end - start)
            size = stripe.shard_size
            wanted = range(first // size, -(-last // size))
            shards = reconstruct_verified(stripe, self._gather(stripe, wanted), wanted)
            for node in wanted:
                yield shards.pop(node)[max(0, first - node * size) : last - node * size]
            start += last - first

    def _gather(self, stripe: Stripe, wanted: range) -> dict[int, memoryview]:
        """Fetch the wanted shards or any k. A slow node is not waited for, nor given up on."""
        nodes, k = self._roster.nodes, stripe.code.k
        untried = sorted(range(len(nodes)), key=lambda i: (i in self._avoided, i not in wanted))
        shards: dict[int, memoryview] = {}
        pending: dict[Future[tuple[int, memoryview]], int] = {}
        meters: dict[int, Meter] = {}
        failed: dict[int, str] = {}

        def start_next() -> int:
            index = untried.pop(0)
            meters[index] = Meter(patient=True)
            node = nodes[index]
            pending[node.pool.submit(read_verified, node, stripe, meters[index])] = index
            return index

        while untried and untried[0] in wanted and untried[0] not in self._avoided:
            start_next()
        try:
            while len(shards) < k and not shards.keys() >= set(wanted):
                lagging = _lagging(meters).intersection(pending.values())
                self._avoided |= lagging
                expected = shards.keys() | set(pending.values()) - lagging
                while untried and len(expected) < k and not expected >= set(wanted):
                    expected.add(start_next())
                if not pending:
                    raise self._shortage(stripe, len(shards), failed)
                for future in wait(pending, PATIENCE / 8, FIRST_COMPLETED).done:
                    self._take(stripe, nodes[pending.pop(future)], future, shards, failed)
        finally:
            for meter in meters.values():
                meter.cancelled = True
        for index in _lagging(meters).intersection(pending.values()):
            self._roster.log.add(unreachable(nodes[index], LEFT_BEHIND))
        return shards

    def _take(
        self,
        stripe: Stripe,
        node: Node,
        read: Future[tuple[int, memoryview]],
        shards: dict[int, memoryview],
        failed: dict[int, str],
    ) -> None:
        log, error = self._roster.log, read.exception()
        if isinstance(error, Damaged | NodeFailure):
            if isinstance(error, NodeFailure):
                failed[node.index] = str(error)
            self._avoided.add(node.index)
            log.add(shard_problem(node, stripe, error))
        else:
            position, shards[position] = read.result()
            if position != node.index:
                log.add(bad_shard(node, stripe, misplaced(position)))

    def _shortage(self, stripe: Stripe, good: int, failed: dict[int, str]) -> Exception:
        shortage = f"{stripe} needs {stripe.code.k} good shards, and has {good}"
        if good + len(failed) >= stripe.code.k:
            index, cause = min(failed.items())
            return UnavailableError(
                f"{shortage} without {name_nodes(failed)}. Node {index} {cause}"
            )
        return DataLostError(f"{shortage}. Put the object again from another source")


def _lagging(meters: dict[int, Meter]) -> set[int]:
    now = time.monotonic()
    rates = [m.arrived / (m.last_progress - m.started + 1e-3) for m in meters.values()]
    floor = max(_SLOWEST_RATE, max(rates, default=0) * _SLOWEST_SHARE)
    return {
        index
        for index, meter in meters.items()
        if now - min(meter.last_progress, meter.started + meter.arrived / floor) > PATIENCE
    }
