"""The protocol of every write. Each goes to a quorum twice: first its shards or a mark, and then
its commit.

So wherever a commit lands, even on one node, the next writer finds a trace of it and goes above.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, look_up
from coopmsr_s3._catalog.members.clocks import agreed_time
from coopmsr_s3._catalog.members.full_nodes import note_full
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster, unreachable
from coopmsr_s3._errors import NodeFailure, NodeFull, StoreError, UnavailableError
from coopmsr_s3._format.ids import Version, WriteId
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._node.threads import start_thread

HEARTBEAT_SECONDS = 60.0


@contextmanager
def writing(roster: Roster, action: str) -> Iterator[None]:
    call_roll(roster)
    require_quorum(roster, action)
    yield
    if full := [index for index, why in roster.down.items() if isinstance(why, NodeFull)]:
        note_full(roster, full)


def require_quorum(roster: Roster, action: str) -> None:
    """Only nodes that took every part count, though one that is back gets the remaining parts."""
    count, quorum = len(roster.nodes) - len(roster.dropped), roster.config.write_quorum
    if count < quorum:
        raise UnavailableError(
            f"{action} needs {quorum} of the {len(roster.nodes)} nodes, and has {count}. "
            + roster.explain_down()
        )


def list_for_writing(roster: Roster, key: str) -> KeyListing:
    """A silent node may hold a commit that no other has. Its trace is then among the shards."""
    if not roster.down:
        listing = look_up(roster, key)
        if not roster.down:
            return listing
    return look_up(roster, key, BOTH_TREES)


def is_highest(version: str, listing: KeyListing) -> bool:
    return all(entry.name.id <= version for entry in listing.entries)


def version_above(roster: Roster, listing: KeyListing) -> Version:
    seen = (entry.name.id for entry in listing.entries)
    return Version.above(seen, agreed_time(roster.nodes), flat=roster.labels.format < 3)


def commit(roster: Roster, name: Name, content: bytes) -> KeyListing:
    """Write a manifest or tombstone, and make sure that gc did not give up on it. gc marks a
    quorum, then looks for a commit; we commit, then look for a mark. So one sees the other.
    """
    quorum = roster.config.write_quorum
    require_quorum(roster, "a write")
    roster.on_each(lambda node: node.write(name, content))
    is_written = len(roster.nodes) - len(roster.dropped) >= quorum
    if not is_written or len((listing := list_for_writing(roster, name.key)).answered) < quorum:
        raise UnavailableError(
            f"too few nodes confirmed the change to {name.key!r}, so it may or may not take "
            f"effect. Run the command again. {roster.explain_down()}"
        )
    if listing.of(name.id, Kind.SUSPECT, Kind.VOID):
        raise StoreError(
            f"gc took the change to {name.key!r} for abandoned. Run the command again, and "
            "give gc a longer --abandon-after"
        )
    return listing


@contextmanager
def heartbeat(roster: Roster, key: str, version: WriteId) -> Iterator[Callable[[], None]]:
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


def write_to_quorum(roster: Roster, name: Name, content: bytes, action: str) -> None:
    roster.on_each(lambda node: node.write(name, content))
    require_quorum(roster, action)


def mark(roster: Roster, name: Name) -> bool:
    """Return whether a quorum has the mark. A node that is full need not."""
    nodes = [roster.nodes[index] for index in roster.up]
    writes = [node.pool.submit(node.write, name) for node in nodes]
    count = 0
    for node, write in zip(nodes, writes, strict=True):
        try:
            write.result()
            count += 1
        except NodeFailure as failure:
            roster.log.add(unreachable(node, failure))
    return count >= roster.config.write_quorum
