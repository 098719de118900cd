"""put and rm."""

from collections.abc import Mapping
from functools import cache
from itertools import chain

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.joining.labelling import label_nodes
from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.witnesses import require_witnesses
from coopmsr_s3._catalog.succession import Condition, write_if
from coopmsr_s3._catalog.verdict import may_be_an_object
from coopmsr_s3._format.documents import check_metadata
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import SHARDS
from coopmsr_s3._objects.body import BodyWriter
from coopmsr_s3._objects.destination import Reserve
from coopmsr_s3._objects.reading import not_found
from coopmsr_s3._objects.source import Source
from coopmsr_s3._places.clocks import agreed_time
from coopmsr_s3._reports import Progress

_CHEAP_TO_REPEAT = 8 << 20


def put(
    roster: Roster,
    key: str,
    source: Source,
    metadata: Mapping[str, str] | None,
    progress: Progress,
    reserve: Reserve | None = None,
    condition: Condition | None = None,
) -> Manifest:
    """A small object's shards go up while the key is listed, under the time as their version. If
    that proves too low, they go again above the rest, before anything is committed.
    """
    stripe_size = roster.config.code.stripe_size
    body = BodyWriter(roster, source, stripe_size, reserve)
    sizes = body.fill(progress)
    first = cache(lambda: next(sizes, 0))

    def is_small() -> bool:
        return first() < min(stripe_size, _CHEAP_TO_REPEAT)

    def send(write: commits.Write) -> Manifest:
        fields = body.write(key, write.version, chain([first()], sizes))
        if not first():
            write.leave_trace()
        return Manifest(
            **fields,
            etag=source.md5,
            metadata=check_metadata(metadata),
            modified=int(agreed_time(roster.nodes)),
        )

    with commits.writing(roster, "put"):
        if condition:
            return write_if(roster, key, condition, send, can_repeat=is_small)
        label_nodes(roster, upgrade=True)
        listing = None if is_small() else commits.list_for_writing(roster, key)
        while True:
            commits.require_quorum(roster, "put")
            with commits.Write(roster, key, commits.version_above(roster, listing)) as write:
                wait_for_listing = None if listing else commits.start_listing(roster, key)
                manifest = send(write)
                if not wait_for_listing or write.is_highest(listing := wait_for_listing()):
                    write.commit(manifest)
                    return manifest


def remove(roster: Roster, key: str) -> None:
    """An earlier removal that did not finish gets a new tombstone. gc may have marked its own."""
    with commits.writing(roster, "rm"):
        listing = commits.list_for_writing(roster, key)
        if _is_removed(roster, listing) and SHARDS not in listing.trees:
            listing = look_up(roster, key, BOTH_TREES)  # A failed put's commit may be on its way.
        commits.require_quorum(roster, "rm")
        if not (listing.commits or may_be_an_object(listing, roster.config)):
            require_witnesses(roster, "rm")
            raise not_found(roster, key)
        if not _is_removed(roster, listing):
            write_tombstone(roster, listing)


def remove_if(roster: Roster, key: str, condition: Condition) -> None:
    with commits.writing(roster, "rm"):
        write_if(roster, key, condition, commits.Write.leave_trace)


def write_tombstone(roster: Roster, above: KeyListing) -> None:
    label_nodes(roster)
    with commits.Write(roster, above.key, commits.version_above(roster, above)) as write:
        write.leave_trace()
        write.commit(None)


def _is_removed(roster: Roster, listing: KeyListing) -> bool:
    """Whether a deletion is firm, and on every node that answered."""
    if may_be_an_object(listing, roster.config) or not listing.commits:
        return False
    return len(listing.commits[0]) == len(listing.answered)
