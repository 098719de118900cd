"""The one place that decides which version of a key counts.

The newest manifest or tombstone counts. There is one exception: a write that cannot have been
acknowledged never hides an older one. If it is a deletion, or cannot be read, it is passed over.
"""

from collections import Counter
from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from zlib import crc32

from coopmsr_s3._catalog.listings import (
    BOTH_TREES,
    UPLOADS,
    KeyListing,
    ListedName,
    list_key,
    listing_of,
    look_up,
)
from coopmsr_s3._catalog.roster import PATIENCE, Roster, name_nodes, read_label, unreachable
from coopmsr_s3._errors import Damaged, DataLostError, NodeFailure, UnavailableError, Unreadable
from coopmsr_s3._format.documents import MAX_MANIFEST_SIZE, Label, Manifest
from coopmsr_s3._format.names import SHARDS, Kind, Name
from coopmsr_s3._node.node import Node
from coopmsr_s3._reports import Problem


@dataclass
class CurrentVersion:
    """The version that counts. `manifest` is None when that is a deletion."""

    copies: list[ListedName]
    is_contested: bool = False
    """Whether it is short of a quorum, and some node still shows an older version instead."""
    unacknowledged: bool = False
    """Whether that proves that its writer reported no success."""
    manifest: Manifest | None = None
    verified: list[ListedName] = field(default_factory=list)
    damaged: dict[int, str] = field(default_factory=dict)
    unread: set[int] = field(default_factory=set)

    @property
    def name(self) -> Name:
        return self.copies[0].name

    def problems(self, roster: Roster) -> list[Problem]:
        key = self.name.key
        return [
            Problem("damaged", f"the manifest of {key!r} on {roster.nodes[i]} {why}", key, (i,))
            for i, why in self.damaged.items()
        ]


def read_key(roster: Roster, key: str, action: str) -> KeyListing:
    """List a key for a reader, who need not wait for every node.

    A node that lists the newest version has not been emptied or exchanged, so the label that was
    last read from it stands. Any other node's is read again.
    """
    # Up to m nodes may agree on an old version, so only more can spare the wait for the rest.
    convincing = min(max(roster.k, roster.config.code.m + 1), len(roster.nodes) - 1)
    remembered: set[int] = set()

    def ask(node: Node) -> tuple[list[ListedName], Label | None]:
        entries = list_key(node, key)
        if entries and (label := node.label):
            remembered.add(node.index)
            return entries, label
        return entries, read_label(node)

    def merged(answers: dict[int, tuple[list[ListedName], Label | None]]) -> KeyListing:
        return listing_of(key, {index: answer[0] for index, answer in answers.items()})

    def agreed(answers: dict[int, tuple[list[ListedName], Label | None]]) -> bool:
        if len(answers) < convincing:
            return False
        commits = merged(answers).commits
        labelled = sum(label is not None for _, label in answers.values())
        return (len(commits[0]) if commits else labelled) >= convincing

    answers = roster.on_each(ask, enough=agreed)
    commits = merged(answers).commits
    differ = not commits or not remembered <= {entry.node for entry in commits[0]}
    labels = {index: answer[1] for index, answer in answers.items()}
    labels |= roster.on_each(read_label, remembered & answers.keys() if differ else ())
    roster.accept({index: labels[index] for index in roster.up})
    listing = merged({index: answers[index] for index in roster.up})
    roster.require_witnesses(action, listing.holders)
    return listing


def find_current(
    roster: Roster, listing: KeyListing, unreadable: Collection[str] = ()
) -> CurrentVersion | None:
    """Raises DataLostError or UnavailableError rather than pass over what may be acknowledged.

    `unreadable` names versions that the caller has tried, and found to be worse than they look.
    """
    quorum, silent = roster.config.write_quorum, len(roster.nodes) - len(listing.answered)
    for place, copies in enumerate(listing.commits):
        current = CurrentVersion(copies)
        behind = {entry.node for older in listing.commits[place + 1 :] for entry in older}
        behind -= {entry.node for entry in copies}
        current.is_contested = bool(behind) and len(copies) < quorum
        falls_short = len(behind) > roster.config.may_miss_a_write
        if falls_short and SHARDS not in listing.trees:
            return find_current(roster, look_up(roster, listing.key, BOTH_TREES), unreadable)
        if current.name.kind is Kind.MANIFEST:
            _read_any_copy(roster, current)
        is_junk = len(current.damaged.keys() - current.unread) == len(copies)
        current.unacknowledged = falls_short and (
            is_junk or _are_not_restored(roster, listing, current.name, behind)
        )
        if current.unacknowledged and (
            current.name.version in unreadable or not _has_its_shards(listing, current)
        ):
            for problem in current.problems(roster):
                roster.log.add(problem)
        elif current.manifest or current.name.kind is Kind.TOMBSTONE:
            return current
        elif current.unread or silent:
            raise UnavailableError(
                f"no node that answers has a good manifest of {listing.key!r}. Run `coopmsr status`"
            )
        else:
            raise DataLostError(
                f"every manifest of {listing.key!r} is bad, on {name_nodes(current.damaged)}: it "
                f"{next(iter(current.damaged.values()))}. Put the object again from another source"
            )
    return None


def current_copies(roster: Roster, listing: KeyListing) -> list[ListedName]:
    """The copies of what counts, with no request unless that is in doubt. Lost objects count."""
    commits = listing.commits
    if len(commits) > 1 and len(commits[0]) < roster.config.write_quorum:
        try:
            current = find_current(roster, listing)
        except (DataLostError, UnavailableError):
            return commits[0]
        return current.copies if current else []
    return commits[0] if commits else []


def verify_copies(roster: Roster, current: CurrentVersion, *, every: bool) -> None:
    """Read the copies that the listing shows to differ from a good one, or `every` copy."""
    good = {(entry.listed.size, entry.listed.etag) for entry in current.verified}
    tried = {entry.node for entry in current.verified} | current.damaged.keys() | current.unread
    reads = {
        _start_read(roster, entry): entry
        for entry in current.copies
        if entry.node not in tried and (every or (entry.listed.size, entry.listed.etag) not in good)
    }
    for future, entry in reads.items():
        _take(roster, current, entry, future)


def is_superseded(roster: Roster, name: Name) -> bool:
    """Whether the key has moved on, so that gc may be why this version's shards are gone."""
    listing = look_up(roster, name.key)
    copies = current_copies(roster, listing)
    newer = bool(copies) and copies[0].name.version > name.version
    return newer or bool(listing.of(name.version, Kind.VOID))


def _are_not_restored(roster: Roster, listing: KeyListing, name: Name, behind: set[int]) -> bool:
    """More nodes are behind than an acknowledged write can miss, but up to m may have been put
    back from old backups. Those would lack what the write sent to a quorum before its commit.
    """
    untouched = behind - {entry.node for entry in listing.of(name.version, *UPLOADS)}
    return len(behind) > roster.config.code.m or len(untouched) <= roster.config.may_miss_a_write


def _has_its_shards(listing: KeyListing, current: CurrentVersion) -> bool:
    if not (manifest := current.manifest):
        return False
    found = Counter(
        (e.name.number, e.listed.size) for e in listing.of(manifest.version, Kind.SHARD)
    )
    stripes = map(manifest.stripe, range(len(manifest.constructions)))
    return all(found[stripe.name.number, stripe.shard_size] >= manifest.k for stripe in stripes)


def _read_any_copy(roster: Roster, current: CurrentVersion) -> None:
    first = crc32(current.name.version.encode()) % len(current.copies)  # Spreads the load.
    untried = current.copies[first:] + current.copies[:first]
    pending: dict[Future[Manifest], ListedName] = {}
    while (untried or pending) and not current.manifest:
        if untried:
            entry = untried.pop()
            pending[_start_read(roster, entry)] = entry
        for future in wait(pending, PATIENCE if untried else None, FIRST_COMPLETED).done:
            _take(roster, current, pending.pop(future), future)


def _start_read(roster: Roster, entry: ListedName) -> Future[Manifest]:
    node, code = roster.nodes[entry.node], roster.config.code

    def read() -> Manifest:
        manifest = Manifest.load(node.read_document(entry.name, MAX_MANIFEST_SIZE))
        if (manifest.name, manifest.k, manifest.m) != (entry.name, code.k, code.m):
            raise Damaged("describes another object")
        return manifest

    return node.pool.submit(read)


def _take(
    roster: Roster, current: CurrentVersion, entry: ListedName, read: Future[Manifest]
) -> None:
    error = read.exception()
    if isinstance(error, Damaged):
        current.damaged[entry.node] = str(error)
    elif isinstance(error, Unreadable):
        current.damaged[entry.node] = str(error)
        current.unread.add(entry.node)
    elif isinstance(error, NodeFailure):
        current.unread.add(entry.node)
        roster.log.add(unreachable(roster.nodes[entry.node], error))
    else:
        current.manifest = read.result()
        current.verified.append(entry)
