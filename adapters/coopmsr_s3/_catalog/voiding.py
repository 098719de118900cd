"""How to make sure that a version can never count again. See docs/protocol.md.

Both ways have the same steps: `suspect` on a quorum, a look at the key, and the final mark.
"""

import time
from collections.abc import Callable, Collection

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.commits import mark
from coopmsr_s3._catalog.current import find_current
from coopmsr_s3._catalog.listings import (
    BOTH_TREES,
    COMMITS,
    MARKS,
    KeyListing,
    WholeListing,
    look_up,
)
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._format.ids import WriteId, is_flat
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._places.clocks import CLOCK_MARGIN

_VERDICT_SECONDS = 600  # The most that may pass between a suspect mark and the final one.


def give_up(
    roster: Roster,
    key: str,
    version: WriteId,
    seen: float,
    unreadable: Collection[str] = (),
    *,
    on_a_quorum: bool = False,
) -> bool:
    """Void a write, even if its writer is only asleep. Return whether that was done.

    The writer looks for our mark after its commit, and we look for its commit after our mark.
    If we see that it is not acknowledged yet, it cannot miss the mark, and reports failure. One
    that does not look has committed within its lease. That began before the monotonic time by which
    the write had been `seen`, and we wait it out.

    Raises UnavailableError unless every node answers. For a writer it is done `on_a_quorum`, which
    shows any commit that was acknowledged.
    """

    def may_count(listing: KeyListing) -> bool:
        if on_a_quorum:
            commits.require_quorum(roster, "a write")
        else:
            listing = WholeListing.of_all(roster, listing)
        return _may_count(roster, listing, version, unreadable)

    void, not_before = Name(key, version, Kind.VOID), seen + longest_lease(version)
    return _cancel(roster, void, may_count, not_before, _mark_or_fail if on_a_quorum else mark)


def sweep(roster: Roster, key: str, version: WriteId) -> bool:
    """Void a tombstone, and with it every older write that may yet arrive."""

    def is_needed(listing: KeyListing) -> bool:
        others = WholeListing.of_all(roster, listing).by_id.items()
        return any(e.name.kind not in MARKS for id, own in others if id != version for e in own)

    return _cancel(roster, Name(key, version, Kind.SWEPT), is_needed)


def longest_lease(version: WriteId) -> float:
    return 0 if is_flat(version) else commits.LEASE_SECONDS * CLOCK_MARGIN


def _cancel(
    roster: Roster,
    final: Name,
    must_stay: Callable[[KeyListing], bool],
    not_before: float = 0,
    put_mark: Callable[[Roster, Name], bool] = mark,
) -> bool:
    suspect, started = final._replace(kind=Kind.SUSPECT), time.time()
    if not put_mark(roster, suspect):
        return False
    time.sleep(max(0.0, not_before - time.monotonic()))
    if must_stay(look_up(roster, final.key, BOTH_TREES)):
        return False
    if time.time() - started > _VERDICT_SECONDS or not put_mark(roster, final):
        return False
    roster.try_each(lambda node: node.delete(suspect), roster.up)  # The next gc gets any left.
    return True


def _mark_or_fail(roster: Roster, name: Name) -> bool:
    """A writer cannot go on without it, and must name the cause."""
    commits.write_to_quorum(roster, name, b"", "a write")
    return True


def _may_count(
    roster: Roster, listing: KeyListing, version: str, unreadable: Collection[str]
) -> bool:
    if not listing.of(version, *COMMITS):
        return False
    try:
        current = find_current(roster, listing, unreadable)
    except (DataLostError, UnavailableError):
        return True
    return bool(current and current.name.id >= version)
