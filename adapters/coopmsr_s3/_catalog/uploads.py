"""What a listing says of a key's multipart uploads."""

from collections.abc import Collection, Iterable, Mapping

from coopmsr_s3._catalog.contents import manifest_copies
from coopmsr_s3._catalog.current import current_copies, read_commit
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


def unended(listing: KeyListing) -> set[UploadId]:
    """Those whose `begun` some node still has."""
    return {PartId(e.name.id).upload for e in listing.entries if e.name.kind is Kind.UPLOAD}


def may_be_repeated(listing: KeyListing, version: str, parts: Collection[PartId] | None) -> bool:
    """Whether the completion that wrote this manifest could be, were the manifest deleted. One
    whose `parts` cannot be read may be any upload's.
    """
    uploads = unended(listing)
    if parts is not None:
        uploads &= {part.upload for part in parts}
    return bool(uploads) and not listing.is_void(version)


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
        if may_have_parts(name):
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
    return set(_read_uploads(roster, _safe_commits(roster, listing), etag).values())


def spent(roster: Roster, listing: KeyListing, etag: str | None = None) -> set[UploadId]:
    """The uploads that must not be completed again, as that could undo a later write."""
    uploads = _read_uploads(roster, listing.commits, etag)
    safe = {copies[0].name for copies in _safe_commits(roster, listing)}
    finished = {upload for name, upload in uploads.items() if name in safe}
    return finished | _replaced(roster, listing, uploads, etag)


def _safe_commits(roster: Roster, listing: KeyListing) -> list[list[ListedName]]:
    quorum = roster.config.write_quorum
    on_a_quorum = (copies for copies in listing.commits if len(copies) >= quorum)
    return [copies for copies in on_a_quorum if not listing.of(copies[0].name.id, Kind.SUSPECT)]


def _replaced(
    roster: Roster, listing: KeyListing, uploads: Mapping[Name, UploadId], etag: str | None
) -> set[UploadId]:
    """Those whose manifest, on however few nodes, is under another write that counts or did."""
    if not uploads:
        return set()
    replaced: set[UploadId] = set()
    for copies in filter(None, [current_copies(roster, listing), *_safe_commits(roster, listing)]):
        name = copies[0].name
        older = {upload for other, upload in uploads.items() if other.id < name.id} - replaced
        if name in uploads or not (older and may_have_parts(name)):
            replaced |= older - {uploads.get(name)}
        elif manifest := read_commit(roster, copies).manifest:
            replaced |= older - {manifest.upload}
        elif not may_have_parts(name, etag):  # Otherwise it may be the upload's own.
            replaced |= older
    return replaced


def _read_uploads(
    roster: Roster, commits: Iterable[list[ListedName]], etag: str | None
) -> dict[Name, UploadId]:
    """The upload that each of these commits completes, as far as they can be read."""
    uploads = {}
    for copies in commits:
        if may_have_parts(name := copies[0].name, etag):
            manifest = read_commit(roster, copies).manifest
            if manifest and manifest.upload and etag in (None, manifest.etag):
                uploads[name] = manifest.upload
    return uploads


def may_have_parts(name: Name, etag: str | None = None) -> bool:
    is_plain = has_room_for_summary(name) and "-" not in (name.etag or "")
    has_another_etag = bool(etag and name.etag and name.etag != etag)
    return name.kind is Kind.MANIFEST and not (is_plain or has_another_etag)
