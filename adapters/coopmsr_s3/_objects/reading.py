"""get and ls."""

import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress

from coopmsr_s3._catalog.current import find_current, is_superseded
from coopmsr_s3._catalog.listings import ListedName, list_key, listing_of, scan
from coopmsr_s3._catalog.roster import PATIENCE, Nodes, Roster, name_nodes, read_label, unreachable
from coopmsr_s3._errors import (
    ArgumentError,
    Damaged,
    DataLostError,
    NodeFailure,
    NotFoundError,
    UnavailableError,
)
from coopmsr_s3._format.documents import Label, Manifest, Stripe
from coopmsr_s3._format.names import MANIFESTS, Kind, Name
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import Node
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._objects.shards import bad_shard, misplaced, read_verified, reconstruct_verified
from coopmsr_s3._reports import ObjectInfo, ProblemLog, Progress

_MOST_RESTARTS = 8
_SLOWEST_RATE = 16 << 10  # Bytes per second.
_SLOWEST_SHARE = 1 / 8  # Of the rate of the stripe's fastest node.


def list_objects(roster: Roster, prefix: str) -> Iterator[ObjectInfo]:
    roster.call_roll(enough=roster.config.write_quorum)
    roster.require(roster.k, "ls")
    for listing in scan(roster, prefix, (MANIFESTS,)):
        roster.require(roster.k, "ls")
        commits = listing.commits()
        copies = commits[0] if commits else []
        if len(commits) > 1 and len(copies) < roster.config.write_quorum:
            with suppress(DataLostError, UnavailableError):
                current = find_current(roster, listing)
                copies = current.copies if current else []
        if copies and copies[0].name.kind is Kind.MANIFEST:
            modified = min(entry.listed.modified for entry in copies)
            yield ObjectInfo(listing.key, copies[0].name.number or 0, modified)
    roster.require(roster.k, "ls")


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
    for _ in range(_MOST_RESTARTS):
        roster = Roster(nodes, log)
        reader = _Reader(roster)
        try:
            manifest = reader.open(key)
            for chunk in reader.read(manifest, *_span(manifest, offset, length)):
                destination.write(chunk)
                progress(len(chunk))
                del chunk
            return
        except (DataLostError, UnavailableError):
            if not (reader.newest and is_superseded(roster, reader.newest)):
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
        self.newest: Name | None = None
        self._roster = roster
        self._avoided: set[int] = set()

    def open(self, key: str) -> Manifest:
        roster, m = self._roster, self._roster.config.code.m
        # Up to m nodes may agree on an old version, so only more can spare the wait for the rest.
        convincing = min(max(roster.k, m + 1), len(roster.nodes) - 1)

        def ask(node: Node) -> tuple[Label | None, list[ListedName]]:
            return read_label(node), list_key(node, key)

        def agreed(answers: dict[int, tuple[Label | None, list[ListedName]]]) -> bool:
            commits = listing_of(key, {i: answer[1] for i, answer in answers.items()}).commits()
            return (len(commits[0]) if commits else len(answers)) >= convincing

        answers = roster.on_each(ask, enough=agreed)
        roster.accept({index: answer[0] for index, answer in answers.items()})
        roster.require(roster.k, "get")
        listing = listing_of(key, {index: answer[1] for index, answer in answers.items()})
        if commits := listing.commits():
            self.newest = commits[0][0].name
        current = find_current(roster, listing)
        if not (current and current.manifest):
            raise NotFoundError(f"no object has the key {key!r}. `coopmsr ls` lists the keys")
        for problem in current.problems(roster):
            roster.log.add(problem)
        self._avoided = set(roster.down)
        return current.manifest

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
        failed: list[int] = []

        def start_next() -> int:
            index = untried.pop(0)
            meters[index] = Meter()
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
        return shards

    def _take(
        self,
        stripe: Stripe,
        node: Node,
        read: Future[tuple[int, memoryview]],
        shards: dict[int, memoryview],
        failed: list[int],
    ) -> None:
        log, error = self._roster.log, read.exception()
        if isinstance(error, NodeFailure):
            failed.append(node.index)
            self._avoided.add(node.index)
            log.add(unreachable(node, error))
        elif isinstance(error, Damaged):
            self._avoided.add(node.index)
            log.add(bad_shard(node, stripe, error))
        else:
            position, shards[position] = read.result()
            if position != node.index:
                log.add(bad_shard(node, stripe, misplaced(position)))

    def _shortage(self, stripe: Stripe, good: int, failed: list[int]) -> Exception:
        shortage = f"{stripe} needs {stripe.code.k} good shards, and has {good}"
        if good + len(failed) >= stripe.code.k:
            return UnavailableError(f"{shortage} without {name_nodes(failed)}. Bring them back")
        return DataLostError(f"{shortage}. Put the object again from another source")


def _lagging(meters: dict[int, Meter]) -> set[int]:
    now = time.monotonic()
    rates = [m.received / (m.last_progress - m.started + 1e-3) for m in meters.values()]
    floor = max(_SLOWEST_RATE, max(rates, default=0) * _SLOWEST_SHARE)
    return {
        index
        for index, meter in meters.items()
        if now - min(meter.last_progress, meter.started + meter.received / floor) > PATIENCE
    }
