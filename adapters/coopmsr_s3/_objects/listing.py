"""ls, of objects and of versions."""

from collections.abc import Iterator, Sequence

from coopmsr_s3._catalog.contents import has_its_shards
from coopmsr_s3._catalog.current import current_copies, read_commit
from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, ListedName, modified
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import require_witnesses
from coopmsr_s3._catalog.scanning import Scanned, scan
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import MANIFESTS, Kind, has_room_for_summary
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import ObjectInfo, Problem, VersionInfo

_KEYS_AT_ONCE = 8


def witnessed_scan(
    roster: StoreRoster,
    prefix: str,
    trees: Sequence[str],
    after: str = "",
    expected: int | None = None,
) -> Iterator[Scanned]:
    """Fails rather than leave a key out."""
    call_roll(roster, for_reading=True)
    require_witnesses(roster, "ls")
    is_there = not roster.labels.are_all_blank
    for found in scan(roster, prefix, trees, after, expected):
        is_there = True
        require_witnesses(roster, "ls")
        yield found
    require_witnesses(roster, "ls")
    if not is_there:
        roster.log.add(Problem("unavailable", NO_STORE))


def current_objects(
    roster: StoreRoster,
    prefix: str,
    trees: Sequence[str],
    after: str = "",
    expected: int | None = None,
) -> Iterator[tuple[Scanned, list[ListedName]]]:
    """Each key that has an object, and the copies of its manifest."""
    for found in witnessed_scan(roster, prefix, trees, after, expected):
        copies = current_copies(found.roster, found.listing)
        require_witnesses(roster, "ls")
        if copies and copies[0].name.kind is Kind.MANIFEST:
            yield found, copies


def list_objects(
    roster: StoreRoster, prefix: str, after: str = "", expected: int | None = None
) -> Iterator[ObjectInfo]:
    for found, copies in current_objects(roster, prefix, (MANIFESTS,), after, expected):
        name, manifest = copies[0].name, _read_if_need_be(found.roster, copies)
        etag = manifest.etag if manifest else name.etag
        time = modified(copies, manifest)
        yield ObjectInfo(name.key, name.size or 0, time, version=name.id, etag=etag)


def list_versions(store: StoreRoster, prefix: str) -> Iterator[VersionInfo]:
    def is_readable(roster: Roster, listing: KeyListing, copies: list[ListedName]) -> bool:
        if copies[0].name.kind is Kind.TOMBSTONE:
            return True
        commit = read_commit(roster, copies)
        if not commit.manifest:
            return bool(commit.read.unread)
        return has_its_shards(roster, listing, commit.manifest)

    def version_info(roster: Roster, copies: list[ListedName], is_current: bool) -> VersionInfo:
        name, time = copies[0].name, modified(copies, _read_if_need_be(roster, copies))
        return VersionInfo(name.key, name.id, name.size, time, is_current)

    def versions(found: Scanned) -> list[VersionInfo]:
        roster, listing = found.roster, found.listing
        if not (current := current_copies(roster, listing)):
            return []
        top = current[0].name.id
        older = [c for c in listing.commits if c[0].name.id < top]
        older = [copies for copies in older if is_readable(roster, listing, copies)]
        return [version_info(roster, copies, copies is current) for copies in (current, *older)]

    for found in map_ahead(versions, witnessed_scan(store, prefix, BOTH_TREES), _KEYS_AT_ONCE):
        yield from found


def _read_if_need_be(roster: Roster, copies: list[ListedName]) -> Manifest | None:
    return None if has_room_for_summary(copies[0].name) else read_commit(roster, copies).manifest
