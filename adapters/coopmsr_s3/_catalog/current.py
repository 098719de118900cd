"""Finds the version of a key that counts, by reading what `verdict.py` needs to know."""

from collections.abc import Collection
from dataclasses import dataclass

from coopmsr_s3._catalog.contents import has_its_shards, manifest_copies
from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.listings import (
    BOTH_TREES,
    COMMITS,
    KeyListing,
    ListedName,
    look_up,
)
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.verdict import Flaw, judge, needs_traces
from coopmsr_s3._errors import DataLostError, UnavailableError
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import Kind, Name


@dataclass
class Commit:
    """A manifest or a tombstone. `manifest` is None for a tombstone, or if no copy is good. The
    flags are those of its Verdict.
    """

    copies: list[ListedName]
    read: Copies[Manifest]
    is_contested: bool = False
    unacknowledged: bool = False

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


def find_current(
    roster: Roster, listing: KeyListing, unreadable: Collection[str] = ()
) -> Commit | None:
    """Raises DataLostError or UnavailableError rather than pass over what may be acknowledged.

    `unreadable` names versions that the caller has tried, and found to be worse than they look.
    """
    if needs_traces(listing, roster.config):
        listing = look_up(roster, listing.key, BOTH_TREES)
    flaws: dict[Name, Flaw] = {}
    read: dict[Name, Copies[Manifest]] = {}
    while verdict := judge(listing, roster.config, flaws):
        name = verdict.name
        if name in read:  # It counts in spite of its flaw.
            raise read[name].failure(len(listing.answered) < len(roster.nodes))
        read[name] = read_commit(roster, verdict.copies).read
        commit = Commit(verdict.copies, read[name], verdict.is_contested, verdict.unacknowledged)
        if not (flaw := _find_flaw(roster, listing, commit, unreadable)):
            for passed_over in read.keys() - {name}:
                roster.log.extend(read[passed_over].problems())
            return commit
        flaws[name] = flaw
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
    """Whether the key has moved on, so that gc or a purge may be why its shards are gone."""
    listing = look_up(roster, name.key)
    copies = current_copies(roster, listing)
    newer = bool(copies) and copies[0].name.id > name.id
    return newer or listing.is_void(name.id) or _is_purged(roster, listing, name)


def _is_purged(roster: Roster, listing: KeyListing, name: Name) -> bool:
    """A node that was emptied meanwhile lists nothing either, but has lost its label too."""
    if listing.of(name.id, *COMMITS):
        return False
    labels = roster.on_each(read_label, listing.answered)
    return sum(map(bool, labels.values())) >= roster.config.write_quorum


def _find_flaw(
    roster: Roster, listing: KeyListing, commit: Commit, unreadable: Collection[str]
) -> Flaw | None:
    """Shards are counted only where a lack of them would change the verdict."""
    if commit.name.kind is Kind.TOMBSTONE:
        return None
    if not commit.manifest:
        is_junk = len(commit.read.damaged.keys() - commit.read.unread) == len(commit.copies)
        return Flaw.JUNK if is_junk else Flaw.UNREADABLE
    if commit.unacknowledged and (
        commit.name.id in unreadable or not has_its_shards(roster, listing, commit.manifest)
    ):
        return Flaw.UNREADABLE
    return None
