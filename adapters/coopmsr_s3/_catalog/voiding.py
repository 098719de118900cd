"""How gc and repair give up on a write."""

import time
from collections.abc import Collection

from coopmsr_s3._catalog.commits import mark
from coopmsr_s3._catalog.current import find_current
from coopmsr_s3._catalog.listings import BOTH_TREES, COMMITS, KeyListing, look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._format.ids import WriteId
from coopmsr_s3._format.names import Kind, Name

_VERDICT_SECONDS = 600  # The most that may pass between a suspect mark and the void that follows.


def give_up(
    roster: Roster,
    key: str,
    version: WriteId,
    unreadable: Collection[str] = (),
    *,
    again: bool = False,
) -> bool:
    """Make sure that this write can never count, even if its writer is only asleep.

    The writer looks for our mark after its commit, and we look for its commit after our mark.
    If we see that it is not acknowledged yet, it cannot miss the mark, and reports failure.
    """
    suspect, started = Name(key, version, Kind.SUSPECT), time.time()
    if not again:
        if not mark(roster, suspect):
            return False
        listing = look_up(roster, key, BOTH_TREES)
        if _may_count(roster, listing, version, unreadable):
            return False
        if time.time() - started > _VERDICT_SECONDS:
            return False
    if not mark(roster, Name(key, version, Kind.VOID)):
        return False
    roster.try_each(lambda node: node.delete(suspect), roster.up)  # The next gc gets any left.
    return True


def _may_count(
    roster: Roster, listing: KeyListing, version: str, unreadable: Collection[str]
) -> bool:
    if len(listing.answered) < roster.config.write_quorum:
        return True
    if not listing.of(version, *COMMITS):
        return False
    try:
        current = find_current(roster, listing, unreadable)
    except (DataLostError, UnavailableError):
        return True
    return bool(current and current.name.id >= version)
