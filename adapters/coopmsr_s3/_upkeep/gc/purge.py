"""rm --purge: deletes every version of a key at once, even if the nodes take no write."""

import math
from contextlib import suppress

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.current import current_copies
from coopmsr_s3._catalog.listings import MARKS, TRACES, KeyListing, ListedName, WholeListing
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.uploads import by_upload, is_open, uploads_of
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.ids import Version
from coopmsr_s3._format.names import PARTS, Kind
from coopmsr_s3._objects.reading import not_found
from coopmsr_s3._objects.writing import write_tombstone
from coopmsr_s3._reports import Problem, ProblemLog
from coopmsr_s3._upkeep.gc.collector import GarbageCollector, require_whole_store, size_of
from coopmsr_s3._upkeep.gc.deleting import Deleter
from coopmsr_s3._upkeep.gc.facts import list_whole
from coopmsr_s3._upkeep.gc.plan import Policy

_ACTION = "rm --purge"
_AT_ONCE = Policy(keep_replaced=0, abandon_after=0, keep_uploads=math.inf, keep_deletions=math.inf)


def takes_room(listing: KeyListing) -> bool:
    """Whether the key has any version, or what a failed write left."""
    ended = (entries for entries in by_upload(listing).values() if not is_open(entries))
    return any(entry.name.tree == PARTS for entries in ended for entry in entries) or any(
        isinstance(entry.name.id, Version) and entry.name.kind not in (*MARKS, Kind.TOMBSTONE)
        for entry in listing.entries
    )


def purge_key(roster: Roster, key: str) -> None:
    require_whole_store(roster, _ACTION)
    listing = list_whole(roster, key)
    if not (listing.commits or takes_room(listing)):
        raise not_found(roster, key)
    collector, freed = GarbageCollector(roster, _AT_ONCE), 0
    if not (is_removed := _try_to_remove(roster, listing)):
        freed = _make_room(roster, collector.deleter, listing)
        is_removed = _try_to_remove(roster, listing)
    if is_removed:
        outcome = collector.collect(key)
        freed += size_of(outcome.deleted)
        if any(entry.name.kind is Kind.MANIFEST for entry in outcome.kept):
            text = (
                f"{key!r} is deleted, but a version had to stay for an upload that has not ended. "
                "Abort that, and run the command again"
            )
            roster.log.add(Problem("warning", text, key))
    collector.deleter.require_success(_ACTION, freed)
    if not is_removed:
        left = list_whole(roster, key, with_uploads=False).entries
        if any(entry.name.kind is Kind.MANIFEST for entry in left):
            raise UnavailableError(f"the nodes are full, and some keep a manifest of {key!r}")
        text = f"{key!r} is deleted, but too many nodes are still full to take its tombstone"
        roster.log.add(Problem("warning", text, key))


def _try_to_remove(roster: Roster, listing: WholeListing) -> bool:
    """False if nodes are full. They must still count as answering, so this has its own roster."""
    writer = Roster(roster.nodes, ProblemLog())
    with suppress(UnavailableError), commits.writing(writer, _ACTION):
        write_tombstone(writer, listing)
        roster.log.extend(writer.log.kept)
        return True
    if writer.down.keys() - writer.full or not writer.full:
        raise UnavailableError(f"{_ACTION} needs every node. {writer.explain_down()}")
    return False


def _make_room(roster: Roster, deleter: Deleter, listing: WholeListing) -> int:
    """With no tombstone to hide them, the manifests go before the shards and the current one last,
    so that the key is whole until it is gone. Their uploads end first. Return the bytes freed.
    """
    current, shards = current_copies(roster, listing), _shards(roster, listing)
    manifests = [entry for entry in listing.entries if entry.name.kind is Kind.MANIFEST]
    deleted = deleter.delete([entry for entry in shards if entry.name.kind is Kind.UPLOAD])
    deleted += deleter.delete(others := [entry for entry in manifests if entry not in current])
    # A node that keeps another version must keep what outranks it.
    keepers = {entry.node for entry in others if entry not in deleted}
    deleted += deleter.delete([e for e in manifests if e in current and e.node not in keepers])
    return size_of(deleted + deleter.delete([e for e in shards if e.name.kind is not Kind.UPLOAD]))


def _shards(roster: Roster, listing: WholeListing) -> list[ListedName]:
    """With their indexes and traces. Those of an upload that is going on stay. So do the traces of
    a tombstone, which may be on one node, and which the next writer must still go above.
    """
    finished = uploads_of(roster, listing.commits)
    ended = [held for id, held in by_upload(listing).items() if id in finished or not is_open(held)]
    versions = (version for version in listing.versions if not listing.of(version, Kind.TOMBSTONE))
    of_versions = [entry for version in versions for entry in listing.of(version, *TRACES)]
    return of_versions + [entry for entries in ended for entry in entries]
