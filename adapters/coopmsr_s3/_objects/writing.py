"""put and remove. Shards go first; a version exists from its first manifest on."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from coopmsr import Code
from coopmsr_s3._catalog.listings import KeyListing, look_up
from coopmsr_s3._catalog.roster import Roster
from coopmsr_s3._errors import ArgumentError, NotFoundError, StoreError, UnavailableError
from coopmsr_s3._format.documents import MAX_SHARDS, Manifest, checksum
from coopmsr_s3._format.names import Kind, Name, next_version
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.node import Node
from coopmsr_s3._reports import Progress

HEARTBEAT_SECONDS = 60.0


def put(roster: Roster, key: str, source: BinaryIO, progress: Progress) -> int:
    table = roster.config.code
    version = _version_above(_begin(roster, key, "put"))
    roster.label_nodes(upgrade=True)
    padding = table.k * table.for_size(table.stripe_size).subpacketization
    buffer = allocate(table.stripe_size + padding)
    size = 0
    constructions: list[Any] = []
    checksums: list[str] = []
    with _heartbeat(roster, Name(key, version, Kind.HEARTBEAT)):
        while filled := _fill(buffer[: table.stripe_size], source):
            check_size(roster, size + filled)
            code = table.for_size(filled)
            name = Name(key, version, Kind.SHARD, len(constructions))
            checksums += _write_stripe(roster, name, code, buffer, filled)
            constructions.append(code.construction)
            size += filled
            progress(filled)
            if filled < table.stripe_size:  # A terminal or a growing file could yield more.
                break
        manifest = Manifest(
            key=key,
            version=version,
            size=size,
            k=table.k,
            m=table.m,
            stripe_size=table.stripe_size,
            constructions=constructions,
            checksums=checksums,
        )
        _commit(roster, manifest.name, manifest.dump())
    _confirm(roster, manifest.name)
    return size


def remove(roster: Roster, key: str) -> None:
    listing = _begin(roster, key, "rm")
    commits = listing.commits()
    if not commits:
        raise NotFoundError(f"no object has the key {key!r}. `coopmsr ls` lists the keys")
    roster.label_nodes()
    name = commits[0][0].name
    if name.kind is not Kind.TOMBSTONE:  # Otherwise this finishes an earlier removal.
        name = Name(key, _version_above(listing), Kind.TOMBSTONE)
    _commit(roster, name, b"")


def check_size(roster: Roster, size: int) -> None:
    largest = MAX_SHARDS // len(roster.nodes) * roster.config.code.stripe_size
    if size > largest:
        raise ArgumentError(
            f"an object holds at most {largest:,} bytes with this config. Raise [code] stripe_size"
        )


def _begin(roster: Roster, key: str, action: str) -> KeyListing:
    roster.call_roll()
    listing = look_up(roster, key)
    roster.require(roster.config.write_quorum, action)
    return listing


def _version_above(listing: KeyListing) -> str:
    return next_version(entry.name.version for entry in listing.entries)


def _fill(buffer: memoryview, source: BinaryIO) -> int:
    filled = 0
    while filled < len(buffer):
        chunk = source.read(min(len(buffer) - filled, 1 << 20))
        if not isinstance(chunk, bytes | bytearray):
            raise ArgumentError("the source must be a blocking file, opened in binary mode")
        if not chunk:
            break
        buffer[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
    return filled


def _write_stripe(
    roster: Roster, name: Name, code: Code, buffer: memoryview, size: int
) -> list[str]:
    shard_size = code.shard_size(size)
    shards = [buffer[node * shard_size : (node + 1) * shard_size] for node in range(code.k)]
    shards += [allocate(shard_size) for _ in range(code.m)]
    code.encode(buffer[:size], out=shards)
    checksums = [checksum(shard) for shard in shards]
    roster.on_each(lambda node: node.write(name, shards[node.index]))
    shards.clear()  # A failed upload's traceback may still point at the list.
    roster.require(roster.config.write_quorum, "put")
    return checksums


def _commit(roster: Roster, name: Name, content: bytes) -> None:
    roster.require(roster.config.write_quorum, "a write")
    roster.on_each(lambda node: node.write(name, content))
    if len(roster.up) < roster.config.write_quorum:
        raise _unconfirmed(roster, name)


def _confirm(roster: Roster, name: Name) -> None:
    """Make sure that gc did not give up on this upload. It marks, then looks for a manifest;
    we wrote the manifest, then look for its mark. So one of the two sees the other.
    """
    listing = look_up(roster, name.key)
    if listing.has(name.version, Kind.SUSPECT, Kind.VOID):
        raise StoreError(
            f"gc took the upload of {name.key!r} for abandoned. Put it again, and "
            "give gc a longer --abandon-after"
        )
    if not listing.witnesses:
        raise _unconfirmed(roster, name)


def _unconfirmed(roster: Roster, name: Name) -> UnavailableError:
    return UnavailableError(
        f"too few nodes confirmed the change to {name.key!r}, so it may or may not take effect. "
        f"Run the command again. {roster.explain_down()}"
    )


@contextmanager
def _heartbeat(roster: Roster, name: Name) -> Iterator[None]:
    """Show gc that the upload lives, even while its source is silent."""
    finished = threading.Event()

    def send(request: Any) -> None:
        for index in roster.up:
            roster.nodes[index].pool.submit(request, roster.nodes[index], name)

    beaten = threading.Event()

    def beat() -> None:
        while not finished.wait(HEARTBEAT_SECONDS):
            beaten.set()
            send(Node.write)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
    if beaten.is_set():
        send(Node.delete)  # gc removes any that this misses.
