"""Gathers what a plan needs: the listing of a key, and what its documents say."""

from collections.abc import Callable, Collection
from dataclasses import replace

from coopmsr_s3._catalog.current import find_current, read_commit
from coopmsr_s3._catalog.listings import BOTH_TREES, ListedName, WholeListing, look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.uploads import by_upload, is_open, may_have_parts, read_parts
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._format.ids import PartId, UploadId
from coopmsr_s3._format.names import PARTS, SHARDS, TREES, UPLOADS, Kind, has_room_for_summary
from coopmsr_s3._places.clocks import agreed_time
from coopmsr_s3._upkeep.gc.plan import Facts
from coopmsr_s3._upkeep.survey import survey


def list_whole(roster: Roster, key: str, *, with_uploads: bool = True) -> WholeListing:
    """Raises UnavailableError unless every node answers every request. Even without
    `with_uploads`, a manifest that may have parts is never listed without its upload.

    An upload is begun before its parts are sent. The write that completes it leaves a trace, looks
    whether it is open, commits, and removes the trace. So this order of listings cannot take an
    open upload for an ended one, or find it ended and miss that write. The last shows an upload
    that was begun and committed meanwhile.
    """

    def list_trees(*trees: str) -> WholeListing:
        return WholeListing.of_all(roster, look_up(roster, key, trees))

    if not with_uploads:
        listing = list_trees(*BOTH_TREES)
        if not _may_have_parts(listing):
            return listing
    earlier = [entry for tree in (PARTS, UPLOADS, SHARDS) for entry in list_trees(tree).entries]
    last = list_trees(*BOTH_TREES)
    latest = {(entry.name, entry.node): entry for entry in earlier + last.entries}
    for entry in list_trees(UPLOADS).entries if _may_have_parts(last) else ():
        latest.setdefault((entry.name, entry.node), entry)  # Ages are as of `last`.
    return replace(last, entries=list(latest.values()), trees=TREES)


def guess_facts(roster: Roster, listing: WholeListing) -> Facts | None:
    """By the names, to see whether a key is worth any request. None if they cannot tell."""
    commits = listing.commits
    if len(commits) > 1 and len(commits[0]) < roster.config.write_quorum:
        return None
    ended = (e for entries in by_upload(listing).values() if not is_open(entries) for e in entries)
    parts = {PartId(entry.name.id) for entry in ended if entry.name.tree == PARTS}
    counts = {copies[0].name.id: _count_parts(roster, copies) for copies in commits if parts}
    if len(parts) > sum(counts.values()):
        return None
    facts = Facts(agreed_time(roster.nodes), commits[0][0].name.id if commits else "")
    owners = [version for version, count in counts.items() if count]
    if len(owners) > 1 and facts.current in owners:  # The report tells its parts from the others'.
        manifest = read_commit(roster, commits[0]).manifest
        own = {PartId(id) for id, _ in manifest.parts} if manifest else parts
        return replace(facts, parts=dict.fromkeys(owners, parts) | {facts.current: own})
    return replace(facts, parts=dict.fromkeys(owners, parts))


def read_facts(
    roster: Roster,
    listing: WholeListing,
    given_up: Collection[UploadId],
    full_nodes: Callable[[], set[int]],
) -> Facts:
    parts = read_parts(roster, listing) if by_upload(listing) else {}
    facts = Facts(agreed_time(roster.nodes), parts=parts, given_up=given_up)
    try:
        if not (current := find_current(roster, listing)):
            return facts
    except (DataLostError, UnavailableError):
        return replace(facts, is_known=False)
    version = current.name.id
    replaces_any = listing.versions[0] < version  # Only then is it worth reading every index.
    is_sound = replaces_any and _is_sound(roster, listing, version, full_nodes)
    return replace(facts, current=version, is_sound=is_sound)


def _may_have_parts(listing: WholeListing) -> bool:
    return any(may_have_parts(entry.name) for entry in listing.entries)


def _count_parts(roster: Roster, copies: list[ListedName]) -> int:
    etag = copies[0].name.etag
    if not has_room_for_summary(copies[0].name):
        manifest = read_commit(roster, copies).manifest
        etag = manifest.etag if manifest else None
    return int((etag or "").partition("-")[2] or 0)


def _is_sound(
    roster: Roster, listing: WholeListing, version: str, full_nodes: Callable[[], set[int]]
) -> bool:
    found = survey(roster, listing)
    current, incomplete = found.current, found.incomplete_nodes
    if not (current and current.name.id == version and found.is_readable) or found.failures:
        return False
    # A full node cannot be completed until gc has made room on it.
    is_excused = current.name.kind is Kind.TOMBSTONE or not incomplete or incomplete <= full_nodes()
    return is_excused and len(incomplete) <= roster.config.may_miss_a_write
