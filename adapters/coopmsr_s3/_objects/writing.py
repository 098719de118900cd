"""put and rm. Each writes to a quorum twice: first its shards or a mark, and then its commit.

So wherever a commit lands, even on one node, the next writer finds a trace of it and goes above.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from coopmsr import Code
from coopmsr_s3._catalog.current import current_copies
from coopmsr_s3._catalog.full_nodes import note_full
from coopmsr_s3._catalog.labelling import label_nodes
from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, look_up
from coopmsr_s3._catalog.roster import Roster
from coopmsr_s3._errors import ArgumentError, NodeFull, StoreError, UnavailableError
from coopmsr_s3._format.documents import MAX_SHARDS, Manifest, checksum
from coopmsr_s3._format.names import Kind, Name, next_version
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.threads import start_thread
from coopmsr_s3._objects.reading import not_found
from coopmsr_s3._objects.source import Source
from coopmsr_s3._reports import Progress

HEARTBEAT_SECONDS = 60.0
_CHEAP_TO_REPEAT = 8 << 20


def put(roster: Roster, key: str, source: Source, progress: Progress) -> int:
    """A small object is written at once, under the time as its version. The listing that ends
    every put shows if that was too low, and the object is then written again above the rest.
    """
    table = roster.config.code
    _check_size(roster, source.size)
    with _writing(roster, "put"):
        label_nodes(roster, upgrade=True)
        padding = table.k * table.for_size(table.stripe_size).subpacketization
        buffer = allocate(table.stripe_size + padding)
        sizes = _stripes(roster, source, buffer[: table.stripe_size], progress)
        first = next(sizes, 0)
        if first >= min(table.stripe_size, _CHEAP_TO_REPEAT) or roster.dropped:
            listing = _list_for_writing(roster, key)
        else:
            version = next_version((), roster.time)
            listing = _write_version(roster, key, version, buffer, [first])[1]
            if _is_highest(version, listing):
                progress(first)
                return first
        version = _version_above(roster, listing)
        return _write_version(roster, key, version, buffer, chain([first], sizes))[0]


def remove(roster: Roster, key: str) -> None:
    with _writing(roster, "rm"):
        listing = _list_for_writing(roster, key)
        _require_quorum(roster, "rm")
        if not (copies := current_copies(roster, listing)):
            roster.require_witnesses("rm", listing.holders)
            raise not_found(roster, key)
        label_nodes(roster)
        name = copies[0].name
        if name.kind is Kind.TOMBSTONE and _is_highest(name.version, listing):
            _commit(roster, name, b"")  # This finishes an earlier removal.
            return
        name = Name(key, _version_above(roster, listing), Kind.TOMBSTONE)
        with _heartbeat(roster, key, name.version) as beat:
            beat()
            _commit(roster, name, b"")


@contextmanager
def _writing(roster: Roster, action: str) -> Iterator[None]:
    roster.call_roll()
    _require_quorum(roster, action)
    yield
    if full := [index for index, why in roster.down.items() if isinstance(why, NodeFull)]:
        note_full(roster, full)


def _require_quorum(roster: Roster, action: str) -> None:
    """Only nodes that took every part count, though one that is back gets the remaining parts."""
    count, quorum = len(roster.nodes) - len(roster.dropped), roster.config.write_quorum
    if count < quorum:
        raise UnavailableError(
            f"{action} needs {quorum} of the {len(roster.nodes)} nodes, and has {count}. "
            + roster.explain_down()
        )


def _check_size(roster: Roster, size: int) -> None:
    largest = MAX_SHARDS // len(roster.nodes) * roster.config.code.stripe_size
    if size > largest:
        raise ArgumentError(
            f"an object holds at most {largest:,} bytes with this config. Raise [code] stripe_size"
        )


def _list_for_writing(roster: Roster, key: str) -> KeyListing:
    """A silent node may hold a commit that no other has. Its trace is then among the shards."""
    if not roster.down:
        listing = look_up(roster, key)
        if not roster.down:
            return listing
    return look_up(roster, key, BOTH_TREES)


def _is_highest(version: str, listing: KeyListing) -> bool:
    return all(entry.name.version <= version for entry in listing.entries)


def _version_above(roster: Roster, listing: KeyListing) -> str:
    return next_version((entry.name.version for entry in listing.entries), roster.time)


def _stripes(
    roster: Roster, source: Source, buffer: memoryview, progress: Progress
) -> Iterator[int]:
    """Fill the buffer with each stripe in turn, and yield its size."""
    total = 0
    while filled := source.fill(buffer):
        total += filled
        _check_size(roster, total)
        if filled < len(buffer):  # A terminal could yield more.
            source.require_unchanged()
        yield filled
        progress(filled)
        if filled < len(buffer):
            return
    source.require_unchanged()


def _write_version(
    roster: Roster, key: str, version: str, buffer: memoryview, sizes: Iterable[int]
) -> tuple[int, KeyListing]:
    table = roster.config.code
    total = 0
    constructions: list[Any] = []
    checksums: list[str] = []
    _require_quorum(roster, "put")
    with _heartbeat(roster, key, version) as beat:
        for size in filter(None, sizes):
            code = table.for_size(size)
            name = Name(key, version, Kind.SHARD, len(constructions))
            checksums += _write_stripe(roster, name, code, buffer, size)
            constructions.append(code.construction)
            total += size
        if not total:
            beat()
        manifest = Manifest(
            key=key,
            version=version,
            size=total,
            k=table.k,
            m=table.m,
            stripe_size=table.stripe_size,
            constructions=constructions,
            checksums=checksums,
        )
        return total, _commit(roster, manifest.name, manifest.dump())


def _write_stripe(
    roster: Roster, name: Name, code: Code, buffer: memoryview, size: int
) -> list[str]:
    shard_size = code.shard_size(size)
    shards = [buffer[node * shard_size : (node + 1) * shard_size] for node in range(code.k)]
    shards += [allocate(shard_size) for _ in range(code.m)]
    code.encode(buffer[:size], out=shards)
    checksums = [checksum(shard) for shard in shards]
    roster.readmit()
    roster.on_each(lambda node: node.write(name, shards[node.index]))
    shards.clear()  # A failed upload's traceback may still point at the list.
    _require_quorum(roster, "put")
    return checksums


def _commit(roster: Roster, name: Name, content: bytes) -> KeyListing:
    """Write a manifest or tombstone, and make sure that gc did not give up on it. gc marks a
    quorum, then looks for a commit; we commit, then look for a mark. So one sees the other.
    """
    quorum = roster.config.write_quorum
    _require_quorum(roster, "a write")
    roster.on_each(lambda node: node.write(name, content))
    is_written = len(roster.nodes) - len(roster.dropped) >= quorum
    if not is_written or len((listing := _list_for_writing(roster, name.key)).answered) < quorum:
        raise UnavailableError(
            f"too few nodes confirmed the change to {name.key!r}, so it may or may not take "
            f"effect. Run the command again. {roster.explain_down()}"
        )
    if listing.of(name.version, Kind.SUSPECT, Kind.VOID):
        raise StoreError(
            f"gc took the change to {name.key!r} for abandoned. Run the command again, and "
            "give gc a longer --abandon-after"
        )
    return listing


@contextmanager
def _heartbeat(roster: Roster, key: str, version: str) -> Iterator[Callable[[], None]]:
    """Show gc that the write lives, even while its source is silent. Yields a function that
    writes the mark now, for a write that has no shards.
    """
    name = Name(key, version, Kind.HEARTBEAT)
    finished, marked = threading.Event(), threading.Event()

    def beat_now() -> None:
        marked.set()
        roster.on_each(lambda node: node.write(name))

    def keep_beating() -> None:
        while not finished.wait(HEARTBEAT_SECONDS):
            marked.set()
            roster.try_each(lambda node: node.write(name), roster.up)

    thread = start_thread(keep_beating)
    try:
        yield beat_now
    finally:
        finished.set()
        thread.join()
    if marked.is_set():
        roster.try_each(lambda node: node.delete(name), roster.up)  # gc gets any left.
