"""Finds what multipart uploads have left, and no object needs."""

from collections.abc import Collection

from coopmsr_s3._catalog.commits import mark
from coopmsr_s3._catalog.current import read_commit
from coopmsr_s3._catalog.listings import COMMITS, ListedName, look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.ids import PartId, UploadId
from coopmsr_s3._format.names import PARTS, SHARDS, UPLOADS, Kind, Name


def spent_parts(
    roster: Roster, key: str, keep_uploads: float, deleted: Collection[Name], *, dry_run: bool
) -> tuple[list[ListedName], list[ListedName]]:
    """Return what may be deleted, and what belongs to no object but must be kept. Uploads that
    were idle for `keep_uploads` seconds are closed. In a dry run, the `deleted` are still listed.
    """
    by_upload: dict[str, list[ListedName]] = {}
    # Parts first: their upload's record was written before them.
    for entry in look_up(roster, key, (PARTS, UPLOADS)).entries:
        by_upload.setdefault(PartId(entry.name.id).upload, []).append(entry)
    closed = {
        upload
        for upload, entries in by_upload.items()
        if _ensure_closed(roster, key, upload, entries, keep_uploads, dry_run)
    }
    needed, is_certain = _needed_parts(roster, key, deleted if dry_run else ())
    spent: list[ListedName] = []
    kept: list[ListedName] = []
    for upload, entries in by_upload.items():
        unneeded = [e for e in entries if e.name.tree == UPLOADS or e.name.id not in needed]
        (spent if is_certain and upload in closed else kept).extend(unneeded)
    return spent, kept


def _ensure_closed(
    roster: Roster,
    key: str,
    upload: str,
    entries: list[ListedName],
    keep_uploads: float,
    dry_run: bool,
) -> bool:
    """The marks that this writes join the `entries`, to be deleted after them."""
    kinds = [entry.name.kind for entry in entries]
    if Kind.UPLOAD not in kinds or kinds.count(Kind.CLOSED) >= roster.config.write_quorum:
        return True
    if Kind.CLOSED not in kinds and min(entry.age for entry in entries) < keep_uploads:
        return False
    if dry_run:
        return True
    closed = Name(key, UploadId(upload).own, Kind.CLOSED)
    is_closed = mark(roster, closed)
    marks = look_up(roster, key, (UPLOADS,), closed.id).of(closed.id, Kind.CLOSED)
    entries[:] = [entry for entry in entries if entry.name != closed] + marks
    return is_closed


def _needed_parts(roster: Roster, key: str, deleted: Collection[Name]) -> tuple[set[str], bool]:
    """The parts that any version has, and whether there can be no others.

    A write that completes an upload leaves a heartbeat before it looks whether the upload is
    closed, and removes it after its commit. So the heartbeats are listed first.
    """
    beats = look_up(roster, key, (SHARDS,)).entries
    listing = look_up(roster, key)
    is_certain = all(
        entry.name in deleted or listing.of(entry.name.id, *COMMITS, Kind.VOID)
        for entry in beats
        if entry.name.kind is Kind.HEARTBEAT
    )
    needed: set[str] = set()
    for copies in listing.commits:
        if copies[0].name.kind is Kind.MANIFEST and copies[0].name not in deleted:
            manifest = read_commit(roster, copies).manifest
            is_certain &= manifest is not None
            needed.update(version for version, _ in (manifest.parts if manifest else ()))
    return needed, is_certain
