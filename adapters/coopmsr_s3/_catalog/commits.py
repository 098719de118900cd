"""The protocol of every write. See docs/protocol.md.

Each goes to a quorum twice: first its traces, and then its commit. So wherever a commit lands, even
on one node, the next writer finds a trace of it and goes above.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from enum import Enum, auto

from typing_extensions import Self

from coopmsr_s3._catalog.contents import holdings
from coopmsr_s3._catalog.listings import (
    BOTH_TREES,
    COMMITS,
    TRACES,
    KeyListing,
    list_key,
    look_up,
    start_look_up,
)
from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._catalog.members.full_nodes import note_full
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import FullOnRetry, NodeFailure, NodeRefused, StoreError, UnavailableError
from coopmsr_s3._format.ids import PartId, Version, WriteId, is_flat
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import MANIFESTS, PARTS, SHARDS, Kind, Name
from coopmsr_s3._node.threads import start_thread
from coopmsr_s3._places.clocks import Stopwatch, agreed_time
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Problem, ProblemLog

HEARTBEAT_SECONDS = 60.0
MARK_SECONDS = 3600
"""The least that gc keeps a mark of its own."""
LEASE_SECONDS = 1.0
"""gc waits for longer than this between seeing a write and its last look for the commit."""
LONG_WRITE_SECONDS = MARK_SECONDS - 600
_NOT_LISTED = "does not list what it has just accepted. Check any proxy before it"


@contextmanager
def writing(roster: Roster, action: str) -> Iterator[None]:
    call_roll(roster)
    require_quorum(roster, action)
    try:
        yield
    finally:
        note_full(roster, roster.full)


def has_quorum(roster: Roster) -> bool:
    """Only nodes that took every part count, though one that is back gets the remaining parts."""
    return len(roster.nodes) - len(roster.dropped) >= roster.config.write_quorum


def require_quorum(roster: Roster, action: str) -> None:
    if not has_quorum(roster):
        count, quorum = len(roster.nodes) - len(roster.dropped), roster.config.write_quorum
        missed = roster.name(roster.dropped).capitalize()
        raise UnavailableError(
            f"{action} needs {quorum} of {roster.describe()}, and has {count}. "
            + (roster.explain_down() or f"{missed} missed some of it. Run the command again")
        )


def require_confirmation(roster: Roster, key: str, is_confirmed: bool) -> None:
    if not is_confirmed:
        raise UnavailableError(
            f"too few nodes confirmed the change to {key!r}, so it may or may not take "
            f"effect. Run the command again. {roster.explain_down()}"
        )


def drop_for_not_listing(roster: Roster, nodes: Iterable[int]) -> None:
    """A proxy may answer 200 to a write that it never passed on."""
    for index in nodes:
        roster.mark_down(index, NodeRefused(_NOT_LISTED))


def start_listing(roster: Roster, key: str) -> Callable[[], KeyListing]:
    """Ask for what a writer must go above, and return a function that waits for it.

    A silent node may hold a commit that no other has. Its traces then show it.
    """
    if roster.down:
        return start_look_up(roster, key, BOTH_TREES)
    wait_for_commits = start_look_up(roster, key)

    def finish() -> KeyListing:
        listing = wait_for_commits()
        return look_up(roster, key, BOTH_TREES) if roster.down else listing

    return finish


def list_for_writing(roster: Roster, key: str) -> KeyListing:
    return start_listing(roster, key)()


def version_above(
    roster: Roster, listing: KeyListing | None, *, flat: bool = False, as_of: float | None = None
) -> Version:
    """Above all that the listing shows, and no lower than the time, or `as_of` in its place."""
    seen, flat = listing.versions if listing else (), flat or roster.labels.format < 3
    return Version.above(seen, as_of or agreed_time(roster.nodes), flat=flat)


def commit_of(key: str, version: Version, manifest: Manifest | None) -> tuple[Name, bytes]:
    if manifest:
        return manifest.name, manifest.dump()
    return Name(key, version, Kind.TOMBSTONE), b""


class _Commit(Enum):
    ON_NO_NODE = auto()
    IN_DOUBT = auto()
    CONFIRMED = auto()


class Write:
    """One change to a key, under a new version. It commits once.

    While it is open it shows gc that it lives, even if its source is silent.
    """

    def __init__(self, roster: Roster, key: str, version: Version) -> None:
        self.version = version
        self.is_on_offer = False
        """Whether another writer may commit it."""
        self._roster, self._key = roster, key
        self._age = Stopwatch(roster.nodes)
        self._first_epoch = roster.layout.epoch
        self._heartbeat = Name(key, self.version, Kind.HEARTBEAT)
        self._finished = threading.Event()
        self._has_beaten = False
        self._commit = _Commit.ON_NO_NODE

    def __enter__(self) -> Self:
        self._thread = start_thread(self._keep_beating)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._finished.set()
        self._thread.join()
        if self._commit is _Commit.IN_DOUBT or self.is_on_offer:
            return  # A commit that may be short of a quorum needs its traces.
        if self._commit is _Commit.ON_NO_NODE and isinstance(error, Exception):
            take_back(self._roster, self._key, self.version, error)
        if self._has_beaten:  # gc gets any that is left.
            self._roster.try_each(lambda node: node.delete(self._heartbeat), self._roster.up)

    def is_highest(self, listing: KeyListing) -> bool:
        return all(version <= self.version for version in listing.versions)

    def leave_trace(self) -> None:
        """For a write that has no shards under its version."""
        self._has_beaten = True
        self._roster.write_to_all(self._heartbeat)

    def commit(self, manifest: Manifest | None) -> None:
        """Write the manifest, or else a tombstone, and make sure that gc did not give up on it."""
        roster = self._roster
        self.count_what_has_moved(manifest)
        require_quorum(roster, "a write")
        self.look_back_if_long(manifest)
        self._commit, asked = _Commit.IN_DOUBT, roster.up
        is_vouched_for = roster.write_to_all(*commit_of(self._key, self.version, manifest))
        if roster.full.issuperset(asked) and self._is_on_none(asked):
            self._commit = _Commit.ON_NO_NODE
            require_quorum(roster, "a write")
        self._require_confirmation(has_quorum(roster))
        if not (self._is_within_its_lease() and is_vouched_for):
            accepted = set(roster.up) - roster.dropped
            listing = look_up(roster, self._key, (MANIFESTS,), self.version)
            self._look_for_marks(listing)
            self._look_for_the_commit(listing, accepted)
            self.look_back_if_long(manifest)
        self._commit, self.is_on_offer = _Commit.CONFIRMED, False

    def count_what_has_moved(self, manifest: Manifest | None) -> None:
        """Shards move with their place, unless its node was dropped. It has then missed them."""
        roster = self._roster
        if not manifest or roster.layout.epoch == self._first_epoch:
            return
        self._first_epoch = roster.layout.epoch
        held = holdings(roster, look_up(roster, self._key, (SHARDS,), self.version), manifest)
        indexes = (extent.name for extent in manifest.extents())
        needed = {*manifest.shard_names(), *indexes}
        counts = Counter(entry.node for entry in held.entries if entry.name in needed)
        if lacking := {i for i in held.answered - roster.dropped if counts[i] < len(needed)}:
            roster.dropped |= lacking
            text = f"parts of {self._key!r}: missing on {roster.name(lacking)}"
            roster.log.add(Problem("missing", text, self._key, roster.nodes.numbers(lacking)))

    def look_back_if_long(self, manifest: Manifest | None) -> None:
        """A write that took long may have outlasted the mark under which gc deleted its traces."""
        if self._age.seconds < LONG_WRITE_SECONDS:
            return
        listing = look_up(self._roster, self._key, BOTH_TREES)
        is_void = listing.is_void(self.version)
        if is_void or (manifest and self._has_lost_its_shards(listing, manifest)):
            mark(self._roster, Name(self._key, self.version, Kind.VOID))
            raise self._abandoned()
        self._require_confirmation(not self._may_be_void_on_a_silent_node(listing))

    def _is_within_its_lease(self) -> bool:
        """gc learns of a version by its traces, so it cannot yet have looked for the commit. The
        releases that wrote flat names wait for no lease.
        """
        has_one = self._roster.all_nodes.is_serving and not is_flat(self.version)
        return has_one and self._age.seconds < LEASE_SECONDS

    def _is_on_none(self, nodes: list[int]) -> bool:
        """Of nodes that refused it. No listing can rule out an attempt that is on its way."""
        if any(isinstance(self._roster.down[index], FullOnRetry) for index in nodes):
            return False
        listings = self._roster.start_each(
            lambda node: list_key(node, self._key, versions=self.version), nodes
        )
        return not any(listing.exception() or listing.result() for listing in listings.values())

    def _keep_beating(self) -> None:
        while not self._finished.wait(HEARTBEAT_SECONDS):
            self._has_beaten = True
            with suppress(StoreError):  # Its own roster follows the layout while ours is idle.
                roster = Roster(self._roster.all_nodes, ProblemLog(), self._key, remembering=True)
                roster.catch_up()
                roster.try_each(lambda node: node.write(self._heartbeat), roster.up)

    def _look_for_marks(self, listing: KeyListing) -> None:
        """gc marks a quorum, then looks for a commit. We commit, then look for a mark. So one sees
        the other.
        """
        self._require_confirmation(len(listing.answered) >= self._roster.config.write_quorum)
        if listing.of(self.version, Kind.SUSPECT, Kind.VOID):
            raise self._abandoned()

    def _look_for_the_commit(self, listing: KeyListing, accepted: set[int]) -> None:
        roster, quorum = self._roster, self._roster.config.write_quorum
        holders = {entry.node for entry in listing.of(self.version, *COMMITS)}
        if (unlisted := accepted & listing.answered - holders) and not self._is_replaced():
            drop_for_not_listing(roster, unlisted)
            self._require_confirmation(len(accepted - unlisted) >= quorum)

    def _is_replaced(self) -> bool:
        """If so, gc may have taken the commit already."""
        listing = look_up(self._roster, self._key)
        is_outranked = any(copies[0].name.id > self.version for copies in listing.commits)
        return is_outranked or any(m.name.kind is Kind.SWEPT for m in listing.voiding(self.version))

    def _has_lost_its_shards(self, listing: KeyListing, manifest: Manifest) -> bool:
        roster = self._roster
        held = holdings(roster, listing, manifest)
        self._require_confirmation(len(held.answered) >= roster.config.write_quorum)
        counts = Counter(entry.name for entry in held.entries)
        fewest = min((counts[name] for name in manifest.shard_names()), default=roster.k)
        silent = len(roster.nodes) - len(held.answered)
        if fewest + silent < roster.k:
            return True
        self._require_confirmation(fewest >= roster.k)
        return False

    def _may_be_void_on_a_silent_node(self, listing: KeyListing) -> bool:
        """gc may have been cut off as it took the mark away. It does that only once every trace
        is gone, so a trace from before the mark could expire rules it out.
        """
        early = time.monotonic() - self._age.seconds + LONG_WRITE_SECONDS
        is_untouched = any(e.listed.written < early for e in listing.of(self.version, *TRACES))
        return len(listing.answered) < len(self._roster.nodes) and not is_untouched

    def _require_confirmation(self, is_confirmed: bool) -> None:
        require_confirmation(self._roster, self._key, is_confirmed)

    def _abandoned(self) -> StoreError:
        return StoreError(
            f"gc took the change to {self._key!r} for abandoned, or a conditional write did. Run "
            "the command again. If it was gc, give that a longer --abandon-after"
        )


def write_to_quorum(roster: Roster, name: Name, content: bytes, action: str) -> None:
    roster.write_to_all(name, content)
    require_quorum(roster, action)


def take_back(roster: Roster, key: str, id: WriteId, cause: Exception) -> None:
    """Delete the traces of a write that failed, and has no commit anywhere. Or else a client that
    keeps breaking off would fill the nodes, and then gc has no room for its marks. With too few
    nodes answering, they are left to gc.
    """

    def delete(node: Place) -> None:
        for entry in list_key(node, key, [PARTS if isinstance(id, PartId) else SHARDS], id):
            node.delete(entry.name)

    if roster.full or not isinstance(cause, UnavailableError):
        wait(roster.start_each(delete, {*roster.up, *roster.full}).values())


def mark(roster: Roster, name: Name) -> bool:
    """Return whether a quorum has the mark. A node that is full need not."""

    def count_copies() -> int:
        count = 0
        for index, write in roster.start_each(lambda node: node.write(name)).items():
            try:
                write.result()
                count += 1
            except NodeFailure as failure:
                roster.log.add(unreachable(roster.nodes[index], failure))
        return count

    return roster.in_time(lambda: count_copies)() >= roster.config.write_quorum
