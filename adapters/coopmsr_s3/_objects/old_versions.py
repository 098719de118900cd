"""get --version, and why a version is not there."""

import re

from coopmsr_s3._catalog.contents import has_its_shards, holdings
from coopmsr_s3._catalog.current import Commit, is_superseded, read_commit
from coopmsr_s3._catalog.listings import BOTH_TREES, look_up
from coopmsr_s3._catalog.lookup import read_key
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import DataLostError, NotFoundError
from coopmsr_s3._format.ids import VERSION, Version, is_flat
from coopmsr_s3._format.names import LABEL, Kind
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._objects.reading import Select, copy_out, not_found
from coopmsr_s3._reports import ObjectInfo, Progress

_NOT_REPAIRED = "repair restores only current versions"


def get_version(
    roster: Roster,
    key: str,
    version: str,
    destination: Destination,
    select: Select,
    progress: Progress,
) -> ObjectInfo:
    listing = read_key(roster, key, "get")
    if not (copies := next((c for c in listing.commits if c[0].name.id == version), None)):
        if roster.labels.are_all_blank:
            raise not_found(roster, key)
        raise _gone(key, version, _why_unlisted(roster, version))
    if copies[0].name.kind is Kind.TOMBSTONE:
        raise NotFoundError(f"version {version} of {key!r} is a deletion. Get the one before it")
    commit = read_commit(roster, copies)
    try:
        if not commit.manifest:
            raise commit.read.failure(bool(roster.down))
        return copy_out(roster, key, commit, destination, select, progress)
    except DataLostError:
        if cause := _why_shards_are_missing(roster, commit):
            raise _gone(key, version, cause) from None
        raise


def _gone(key: str, version: str, cause: str) -> NotFoundError:
    return NotFoundError(
        f"{key!r} has no version {version!r}. {cause}. "
        "`coopmsr ls --versions` lists those that are left"
    )


def _why_unlisted(roster: Roster, version: str) -> str:
    """A label tells when its node joined, unless an upgrade or a pool has written it again."""
    if not re.fullmatch(VERSION, version):
        return "A version has 32 or 34 characters"
    if not (is_flat(version) or Version(version).is_successor or roster.layout.epoch):
        written = Version(version).generation / 1e6
        pages = roster.on_each(lambda node: node.list_page(LABEL))
        joined = [
            index
            for index, page in pages.items()
            if all(label.modified.timestamp() > written for label in page.objects)
        ]
        if len(joined) > roster.config.code.m:
            nodes = roster.name(joined).capitalize()
            return (
                f"{nodes} joined the store after its time, as replacements do, and {_NOT_REPAIRED}"
            )
    return f"An old version goes with gc, or when its nodes are replaced, since {_NOT_REPAIRED}"


def _why_shards_are_missing(roster: Roster, commit: Commit) -> str | None:
    """None if they are damaged, or the current version's. gc takes shards before their manifest,
    while a replacement has neither.
    """
    name, manifest = commit.name, commit.manifest
    listing = look_up(roster, name.key, BOTH_TREES)
    if not is_superseded(roster, name):
        return None
    if has_its_shards(roster, listing, manifest) if manifest else listing.of(name.id, Kind.SHARD):
        return None
    holders = {entry.node for entry in listing.of(name.id, Kind.MANIFEST)}
    if manifest and holders:
        entries = holdings(roster, listing, manifest).entries
        held = {(entry.name, entry.node) for entry in entries}
        if all((shard, node) in held for shard in manifest.shard_names() for node in holders):
            nodes = roster.name(listing.answered - holders).capitalize()
            return f"{nodes} missed it or were replaced, and {_NOT_REPAIRED}"
    return "gc has collected it"
