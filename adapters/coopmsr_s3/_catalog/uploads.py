"""What a listing says of a key's multipart uploads."""

from collections.abc import Iterable

from coopmsr_s3._catalog.contents import manifest_copies
from coopmsr_s3._catalog.listings import KeyListing, ListedName
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.ids import PartId, UploadId
from coopmsr_s3._format.names import Kind, Name, has_room_for_summary


def by_upload(listing: KeyListing) -> dict[UploadId, list[ListedName]]:
    """The records, marks, shards and indexes of each."""
    uploads: dict[UploadId, list[ListedName]] = {}
    for entry in listing.entries:
        if isinstance(id := entry.name.id, PartId):
            uploads.setdefault(id.upload, []).append(entry)
    return uploads


def is_open(entries: Iterable[ListedName]) -> bool:
    """Of one upload's entries."""
    kinds = {entry.name.kind for entry in entries}
    return Kind.UPLOAD in kinds and not kinds & {Kind.CLOSED, Kind.DISCARDED}


def may_be_an_objects(entries: Iterable[ListedName]) -> bool:
    """Whether one upload has shards, and may have been completed."""
    entries = list(entries)
    kinds = {entry.name.kind for entry in entries}
    is_unused = is_open(entries) or (Kind.DISCARDED in kinds and Kind.CLOSED not in kinds)
    return Kind.SHARD in kinds and not is_unused


def read_parts(roster: Roster, listing: KeyListing) -> dict[str, list[PartId] | None]:
    """The parts of each listed manifest that may have some, void or not. None if no copy of it can
    be read.
    """
    parts: dict[str, list[PartId] | None] = {}
    for name, copies in listing.by_name.items():
        if _may_have_parts(name):
            manifest = manifest_copies(roster, name).read_any(copies)
            if not manifest:
                parts[name.id] = None
            elif manifest.upload:
                parts.setdefault(name.id, [PartId(id) for id, _ in manifest.parts])
    return parts


def completed(roster: Roster, listing: KeyListing, etag: str | None = None) -> set[UploadId]:
    """The uploads whose manifest is as safe as an acknowledged one, whether or not `closed`
    followed it. With an `etag`, only those that have it.
    """
    quorum = roster.config.write_quorum
    on_a_quorum = (copies for copies in listing.commits if len(copies) >= quorum)
    safe = (copies for copies in on_a_quorum if not listing.of(copies[0].name.id, Kind.SUSPECT))
    return _uploads_of(roster, safe, etag)


def replaced(roster: Roster, listing: KeyListing, etag: str) -> set[UploadId]:
    """The uploads with this `etag` whose manifest, on however few nodes, is under another write."""
    older = _uploads_of(roster, listing.commits[1:], etag)
    return older and older - _uploads_of(roster, listing.commits[:1], etag)


def _uploads_of(
    roster: Roster, commits: Iterable[list[ListedName]], etag: str | None
) -> set[UploadId]:
    uploads = set()
    for copies in commits:
        name = copies[0].name
        if _may_have_parts(name) and not (etag and name.etag and name.etag != etag):
            manifest = manifest_copies(roster, name).read_any(copy.node for copy in copies)
            if manifest and manifest.upload and etag in (None, manifest.etag):
                uploads.add(manifest.upload)
    return uploads


def _may_have_parts(name: Name) -> bool:
    is_plain = has_room_for_summary(name) and "-" not in (name.etag or "")
    return name.kind is Kind.MANIFEST and not is_plain
