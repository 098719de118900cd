"""The one place that decides which version of a key counts.

The newest manifest or tombstone counts. There is one exception: a write that cannot have been
acknowledged never hides an older one. If it is a deletion, or cannot be read, it is passed over.
"""

from collections.abc import Collection
from dataclasses import dataclass

from coopmsr_s3._catalog.contents import has_its_shards, manifest_copies
from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.listings import (
    BOTH_TREES,
    TRACES,
    KeyListing,
    ListedName,
    list_key,
    listing_of,
    look_up,
)
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roll_call import accept
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.witnesses import (
    require_witnesses,
)
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import SHARDS, Kind, Name
from coopmsr_s3._node.node import Node


@dataclass
class Commit:
    """A manifest or a tombstone. `manifest` is None for a tombstone, or if no copy is good."""

    copies: list[ListedName]
    read: Copies[Manifest]
    is_contested: bool = False
    """Whether it is short of a quorum, and some node still shows an older version instead."""
    unacknowledged: bool = False
    """Whether that proves that its writer reported no success."""

    @property
    def name(self) -> Name:
        return self.copies[0].name

    @property
    def manifest(self) -> Manifest | None:
        return self.read.document


def read_commit(roster: Roster, copies: list[ListedName]) -> Commit:
    commit = Commit(copies, manifest_copies(roster, copies[0].name))
    if commit.name.kind is Kind.MANIFEST:
        commit.read.read_any(entry.node for entry in copies)
    return commit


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
    accept(roster, {index: labels[index] for index in roster.up})
    listing = merged({index: answers[index] for index in roster.up})
    require_witnesses(roster, action, listing.holders)
    return listing


def find_current(
    roster: Roster, listing: KeyListing, unreadable: Collection[str] = ()
) -> Commit | None:
    """Raises DataLostError or UnavailableError rather than pass over what may be acknowledged.

    `unreadable` names versions that the caller has tried, and found to be worse than they look.
    """
    quorum, silent = roster.config.write_quorum, len(roster.nodes) - len(listing.answered)
    for place, copies in enumerate(listing.commits):
        behind = {entry.node for older in listing.commits[place + 1 :] for entry in older}
        behind -= {entry.node for entry in copies}
        falls_short = len(behind) > roster.config.may_miss_a_write
        if falls_short and SHARDS not in listing.trees:
            return find_current(roster, look_up(roster, listing.key, BOTH_TREES), unreadable)
        current = read_commit(roster, copies)
        current.is_contested = bool(behind) and len(copies) < quorum
        is_junk = len(current.read.damaged.keys() - current.read.unread) == len(copies)
        current.unacknowledged = falls_short and (
            is_junk or _are_not_restored(roster, listing, current.name, behind)
        )
        if current.unacknowledged and (
            current.name.id in unreadable
            or not (current.manifest and has_its_shards(roster, listing, current.manifest))
        ):
            roster.log.extend(current.read.problems())
        elif current.manifest or current.name.kind is Kind.TOMBSTONE:
            return current
        else:
            raise current.read.failure(bool(silent))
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


def is_superseded(roster: Roster, name: Name) -> bool:
    """Whether the key has moved on, so that gc may be why this version's shards are gone."""
    listing = look_up(roster, name.key)
    copies = current_copies(roster, listing)
    newer = bool(copies) and copies[0].name.id > name.id
    return newer or bool(listing.of(name.id, Kind.VOID))


def _are_not_restored(roster: Roster, listing: KeyListing, name: Name, behind: set[int]) -> bool:
    """More nodes are behind than an acknowledged write can miss, but up to m may have been put
    back from old backups. Those would lack what the write sent to a quorum before its commit.
    """
    untouched = behind - {entry.node for entry in listing.of(name.id, *TRACES)}
    return len(behind) > roster.config.code.m or len(untouched) <= roster.config.may_miss_a_write
