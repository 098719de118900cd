"""Finds the version that a conditional write must follow: its *base*.

A plain write goes above whatever earlier writes have left unfinished. A successor lies below all
that, which must therefore be completed or cancelled first.
"""

import time
from typing import NamedTuple

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.agreement import Patience
from coopmsr_s3._catalog.contents import count_copies
from coopmsr_s3._catalog.current import current_copies, read_commit
from coopmsr_s3._catalog.listings import TRACES, KeyListing, ListedName, look_up, start_look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.succession.condition import Condition
from coopmsr_s3._catalog.voiding import give_up, longest_lease
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.ids import NO_VERSION, Version
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import SHARDS, Kind
from coopmsr_s3._places.clocks import agreed_time

ACTION = "a conditional write"
_FLOOR_STEP = commits.MARK_SECONDS // 3


class Base(NamedTuple):
    listing: KeyListing
    next_slot: int


def newest(listing: KeyListing) -> Version:
    return Version(listing.commits[0][0].name.id) if listing.commits else NO_VERSION


def find_base(roster: Roster, key: str, condition: Condition) -> Base:
    """Raises ConditionError unless it meets the condition."""
    patience, first_seen = Patience(), dict[Version, float]()
    while True:
        wait_for_traces = None if condition.etag else start_look_up(roster, key, (SHARDS,))
        listing = commits.list_for_writing(roster, key)
        traces = wait_for_traces() if wait_for_traces else listing
        commits.require_quorum(roster, ACTION)
        if _complete_newest(roster, listing):
            condition.require(roster, key, listing.commits[0] if listing.commits else [])
            if not (doubtful := _may_have_hidden_commits(roster, listing)):
                return Base(listing, _next_slot(roster, listing, traces))
        else:
            doubtful = [newest(listing)]
        # One that is only under way gets its lease to end by itself.
        now = time.monotonic()
        overdue = [v for v in doubtful if now - first_seen.setdefault(v, now) >= longest_lease(v)]
        cancelled = [give_up(roster, key, v, first_seen[v], on_a_quorum=True) for v in overdue]
        if not any(cancelled):
            patience.wait()


def complete(roster: Roster, copies: list[ListedName]) -> bool:
    """Bring a commit to a quorum, unless that would pass off a worn write as a safe one."""
    if len(copies) >= roster.config.write_quorum:
        return True
    name = copies[0].name
    manifest = read_commit(roster, copies).manifest
    if name.kind is Kind.MANIFEST and not (manifest and is_sound(roster, manifest)):
        return False
    lacking = sorted(set(roster.up).difference(entry.node for entry in copies))
    roster.write_each(name, dict.fromkeys(lacking, manifest.dump() if manifest else b""))
    commits.require_quorum(roster, ACTION)
    return True


def is_sound(roster: Roster, manifest: Manifest) -> bool:
    """Whether it can be read, and may still be on a quorum."""
    listing = look_up(roster, manifest.key, (SHARDS,), manifest.version)
    try:
        fewest = min((n for _, n in count_copies(roster, listing, manifest)), default=None)
    except UnavailableError:
        fewest = 0
    commits.require_quorum(roster, ACTION)
    needed = max(roster.k, roster.config.write_quorum - len(roster.down))
    return fewest is None or fewest >= needed


def _complete_newest(roster: Roster, listing: KeyListing) -> bool:
    """Return whether it counts. A writer that is refused because of it must then find it."""
    if not listing.commits:
        return True
    copies = listing.commits[0]
    if copies[0].name.kind is Kind.TOMBSTONE and not newest(listing).is_successor:
        # To complete one that readers pass over would be to delete their object.
        return _newest_counts(roster, listing) and complete(roster, copies)
    return complete(roster, copies) or _newest_counts(roster, listing)


def _newest_counts(roster: Roster, listing: KeyListing) -> bool:
    current = current_copies(roster, listing)
    return bool(current) and current[0].name.id == newest(listing)


def _may_have_hidden_commits(roster: Roster, listing: KeyListing) -> list[Version]:
    """On the nodes that are silent. A successor that is under way has a promise, and then offers
    to show it. One with neither may be what a failed purge has left.
    """
    if len(listing.answered) == len(roster.nodes):
        return []
    writes = _plain_writes(listing) if listing.promises else _traced_writes(listing)
    return [version for version in writes if version > newest(listing)]


def _next_slot(roster: Roster, listing: KeyListing, traces: KeyListing) -> int:
    """With no commit to follow, it must be above any tombstone that gc has forgotten, which is an
    hour old, and below the plain writes that are under way. Those are young, or have traces. The
    time goes in steps, so that rivals take the same slot.
    """
    if listing.commits:
        return newest(listing).slot + 1
    floor = Version.slot_at(int(agreed_time(roster.nodes) // _FLOOR_STEP - 1) * _FLOOR_STEP)
    running = (v.slot_well_below for v in _plain_writes(traces) if not listing.is_void(v))
    swept = (v.slot + 1 for v in listing.versions if listing.of(v, Kind.SWEPT))
    return max([1, min([floor, *running]), *swept])


def _plain_writes(listing: KeyListing) -> list[Version]:
    return [version for version in _traced_writes(listing) if not version.is_successor]


def _traced_writes(listing: KeyListing) -> list[Version]:
    return [v for v in listing.versions if listing.of(v, *TRACES) and not listing.is_void(v)]
