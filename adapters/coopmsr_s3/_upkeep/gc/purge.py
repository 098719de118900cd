"""rm --purge: deletes every version of a key at once, even if the nodes take no write."""

import math
from contextlib import suppress

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.current import current_copies
from coopmsr_s3._catalog.listings import (
    COMMITS,
    TRACES,
    BeingMoved,
    KeyListing,
    ListedName,
    WholeListing,
    require_at_rest,
)
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.uploads import by_upload, is_open, may_be_repeated, read_parts, unended
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.names import PARTS, Kind
from coopmsr_s3._objects.reading import not_found
from coopmsr_s3._objects.writing import write_tombstone
from coopmsr_s3._reports import Problem, ProblemLog
from coopmsr_s3._upkeep.gc.collector import GarbageCollector, require_whole_nodes
from coopmsr_s3._upkeep.gc.deleting import Deleter
from coopmsr_s3._upkeep.gc.facts import list_whole
from coopmsr_s3._upkeep.gc.plan import Policy, uploads_to_end

_ACTION = "rm --purge"
_AT_ONCE = Policy(keep_replaced=0, abandon_after=0, keep_uploads=math.inf, keep_deletions=math.inf)


def takes_room(listing: KeyListing) -> bool:
    """Whether the key has any version, or what a failed write left."""
    ended = (entries for entries in by_upload(listing).values() if not is_open(entries))
    return any(entry.name.tree == PARTS for entries in ended for entry in entries) or any(
        listing.of(version, *TRACES, Kind.OFFER, Kind.MANIFEST) for version in listing.versions
    )


def purge_key(roster: Roster, key: str) -> None:
    call_roll(roster)
    require_at_rest(roster)
    require_whole_nodes(roster, _ACTION)
    listing = list_whole(roster, key)
    if not (listing.commits or takes_room(listing)):
        raise not_found(roster, key)
    collector = GarbageCollector(roster, _AT_ONCE)
    if not (is_removed := _try_to_remove(roster, listing)):
        _make_room(roster, collector.deleter, listing)
        is_removed = _try_to_remove(roster, listing)
    try:
        kept = collector.collect(roster).kept if is_removed else []
    except BeingMoved:
        raise BeingMoved(
            f"{key!r} is deleted, but its versions had begun to move, and may still be there. "
            "Purge it again once `coopmsr rebalance` has run to its end"
        ) from None
    collector.deleter.require_success(_ACTION)
    _warn_of_what_stays(roster, key, kept)
    if not is_removed:
        left = list_whole(roster, key, with_uploads=False).entries
        if any(entry.name.kind is Kind.MANIFEST for entry in left):
            raise UnavailableError(f"the nodes are full, and some keep a manifest of {key!r}")
        text = f"{key!r} is deleted, but too many nodes are still full to take its tombstone"
        roster.log.add(Problem("warning", text, key))


def _try_to_remove(roster: Roster, listing: WholeListing) -> bool:
    """False if nodes are full. They must still count as answering, so this has its own roster."""
    writer = Roster(roster.all_nodes, ProblemLog(), roster.key)
    with suppress(UnavailableError), commits.writing(writer, _ACTION):
        write_tombstone(writer, listing)
        roster.log.extend(writer.log.kept)
        return True
    if writer.down.keys() - writer.full or not writer.full:
        raise UnavailableError(f"{_ACTION} needs every node. {writer.explain_down()}")
    return False


def _warn_of_what_stays(roster: Roster, key: str, kept: list[ListedName]) -> None:
    kinds = {entry.name.kind for entry in kept}
    if Kind.MANIFEST in kinds:
        text = f"{key!r} is deleted, but a version had to stay"
        if Kind.UPLOAD in kinds:
            text += ". It may belong to an upload that has not ended: abort that, and purge again"
        roster.log.add(Problem("warning", text, key))


def _make_room(roster: Roster, deleter: Deleter, listing: WholeListing) -> None:
    """With no tombstone to hide them, the manifests go before the shards, so that the key is whole
    until it is gone. Their uploads end first.
    """
    current, parts = current_copies(roster, listing), read_parts(roster, listing)
    named = (part for v, held in parts.items() if not listing.is_void(v) for part in held or ())
    ending = uploads_to_end(listing, _AT_ONCE, {part.upload for part in named})
    ended = deleter.unlist(roster, [entry for begun in ending.values() for entry in begun])
    listing = _without_closed_records(listing.after(ended))
    if any(may_be_repeated(listing, version, held) for version, held in parts.items()):
        deleter.require_success(_ACTION)
        raise UnavailableError(
            f"the nodes are full, and a version of {listing.key!r} may belong to an upload that "
            "has not ended. `coopmsr gc --keep-uploads 0` ends every upload"
        )
    _delete_ballots(roster, deleter, listing)
    left = _delete_commits(roster, deleter, listing, current[0].name.id if current else "")
    deleter.delete(roster, _shards(left))


def _delete_ballots(roster: Roster, deleter: Deleter, listing: WholeListing) -> None:
    """The next conditional write could adopt an offer that is left. Promises go first, since while
    there is one it counts on offers to show it a rival's commit.
    """
    for kind in (Kind.PROMISE, Kind.OFFER):
        records = [entry for entry in listing.entries if entry.name.kind is kind]
        if len(deleter.unlist(roster, records)) < len(records):
            deleter.require_success(_ACTION)
            raise UnavailableError(f"the nodes are full, and some keep a write of {listing.key!r}")


def _delete_commits(
    roster: Roster, deleter: Deleter, listing: WholeListing, current: str
) -> WholeListing:
    """One version at a time, oldest first and the current one last, so that none is uncovered. A
    node that keeps one must keep the later ones. If it lacks one, every node must.

    Replaced tombstones go too. A node that showed only those would make a later write look failed.
    """
    keepers, deleted = set[int](), list[ListedName]()
    for version in sorted(listing.versions, key=lambda version: version == current):
        copies = listing.of(version, *COMMITS if version < current else [Kind.MANIFEST])
        if not copies:
            continue
        if not keepers <= {entry.node for entry in copies}:
            break
        gone = deleter.unlist(roster, [entry for entry in copies if entry.node not in keepers])
        keepers = {entry.node for entry in copies if entry not in gone}
        deleted += gone
    return listing.after(deleted)


def _without_closed_records(listing: WholeListing) -> WholeListing:
    """A node that would not delete `begun` shows no open upload while it has `closed` too. So both
    are left alone, and that node holds up no other.
    """
    records = (
        [entry for entry in listing.by_id[begun.name.id] if entry.node == begun.node]
        for begun in listing.entries
        if begun.name.kind is Kind.UPLOAD
    )
    return listing.after(entry for own in records if not is_open(own) for entry in own)


def _shards(listing: WholeListing) -> list[ListedName]:
    """With their indexes and traces. Those of an upload that has not ended stay. So does the empty
    trace of a commit that is left, perhaps on one node, which the next writer must still go above.
    """
    going_on = unended(listing)
    ended = [held for upload, held in by_upload(listing).items() if upload not in going_on]
    of_versions = [
        entry
        for version in listing.versions
        for entry in listing.of(version, *TRACES)
        if entry.name.kind is not Kind.HEARTBEAT or not listing.of(version, *COMMITS)
    ]
    return of_versions + [entry for entries in ended for entry in entries]
