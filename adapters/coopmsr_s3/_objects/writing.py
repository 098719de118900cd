"""put and rm."""

from collections.abc import Iterable, Mapping
from itertools import chain

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.current import current_copies
from coopmsr_s3._catalog.listings import KeyListing
from coopmsr_s3._catalog.members.clocks import agreed_time
from coopmsr_s3._catalog.members.labelling import label_nodes
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.witnesses import (
    require_witnesses,
)
from coopmsr_s3._format.documents import check_metadata
from coopmsr_s3._format.ids import Version
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._objects.body import BodyWriter
from coopmsr_s3._objects.reading import not_found
from coopmsr_s3._objects.source import Source
from coopmsr_s3._reports import Progress

_CHEAP_TO_REPEAT = 8 << 20


def put(
    roster: Roster, key: str, source: Source, metadata: Mapping[str, str] | None, progress: Progress
) -> Manifest:
    """A small object is written at once, under the time as its version. The listing that ends
    every put shows if that was too low, and the object is then written again above the rest.
    """
    stripe_size = roster.config.code.stripe_size
    body = BodyWriter(roster, source, stripe_size)

    def write(version: Version, sizes: Iterable[int]) -> tuple[Manifest, KeyListing]:
        commits.require_quorum(roster, "put")
        with commits.heartbeat(roster, key, version) as beat:
            fields = body.write(key, version, sizes)
            manifest = Manifest(
                **fields,
                etag=source.md5,
                metadata=check_metadata(metadata),
                modified=int(agreed_time(roster.nodes)),
            )
            if not manifest.size:
                beat()
            return manifest, commits.commit(roster, manifest.name, manifest.dump())

    with commits.writing(roster, "put"):
        label_nodes(roster, upgrade=True)
        sizes = body.fill(progress)
        first = next(sizes, 0)
        if first >= min(stripe_size, _CHEAP_TO_REPEAT) or roster.dropped:
            listing = commits.list_for_writing(roster, key)
        else:
            manifest, listing = write(Version.above((), agreed_time(roster.nodes)), [first])
            if commits.is_highest(manifest.version, listing):
                progress(first)
                return manifest
        return write(commits.version_above(roster, listing), chain([first], sizes))[0]


def remove(roster: Roster, key: str) -> None:
    with commits.writing(roster, "rm"):
        listing = commits.list_for_writing(roster, key)
        commits.require_quorum(roster, "rm")
        if not (copies := current_copies(roster, listing)):
            require_witnesses(roster, "rm", listing.holders)
            raise not_found(roster, key)
        label_nodes(roster)
        name = copies[0].name
        if name.kind is Kind.TOMBSTONE and commits.is_highest(name.id, listing):
            commits.commit(roster, name, b"")  # This finishes an earlier removal.
            return
        name = Name(key, commits.version_above(roster, listing), Kind.TOMBSTONE)
        with commits.heartbeat(roster, key, name.id) as beat:
            beat()
            commits.commit(roster, name, b"")
