"""What the nodes hold, key by key, from their listings."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import cached_property, partial
from typing import NamedTuple

from typing_extensions import Self

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._config import Config
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.ids import Version
from coopmsr_s3._format.layouts import is_changing
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import (
    FOLDER,
    MANIFESTS,
    SHARDS,
    Kind,
    Name,
    in_its_place,
    parse_name,
    stem,
)
from coopmsr_s3._node.bucket import ListedObject
from coopmsr_s3._places.places import Place

BOTH_TREES = (MANIFESTS, SHARDS)
COMMITS = (Kind.MANIFEST, Kind.TOMBSTONE)
TRACES = (Kind.SHARD, Kind.INDEX, Kind.HEARTBEAT)
"""What a write sends before its commit."""
MARKS = (Kind.SUSPECT, Kind.SWEPT, Kind.VOID)


class ListedName(NamedTuple):
    name: Name
    node: int
    listed: ListedObject


@dataclass(frozen=True)
class KeyListing:
    """Everything that the nodes that `answered` hold for one key, in these `trees`. Of other nodes
    nothing is known.
    """

    key: str
    entries: list[ListedName]
    answered: frozenset[int]
    trees: Sequence[str]

    @cached_property
    def commits(self) -> list[list[ListedName]]:
        """The copies of each manifest and tombstone that is not void, newest first."""
        copies: dict[Name, list[ListedName]] = {}
        for entry in self.entries:
            if entry.name.kind in COMMITS and not self.is_void(entry.name.id):
                copies.setdefault(entry.name, []).append(entry)
        return sorted(copies.values(), key=lambda c: (c[0].name.id, len(c)), reverse=True)

    @property
    def holders(self) -> set[int]:
        """The nodes that show some version. Marks and void writes tell a node nothing."""
        return {entry.node for copies in self.commits for entry in copies}

    @property
    def by_name(self) -> dict[Name, dict[int, ListedObject]]:
        copies: dict[Name, dict[int, ListedObject]] = {}
        for entry in self.entries:
            copies.setdefault(entry.name, {})[entry.node] = entry.listed
        return copies

    @cached_property
    def by_id(self) -> dict[str, list[ListedName]]:
        """Without the promises, which are no part of the version whose name they bear."""
        groups: dict[str, list[ListedName]] = {}
        for entry in self.entries:
            if entry.name.kind is not Kind.PROMISE:
                groups.setdefault(entry.name.id, []).append(entry)
        return groups

    @property
    def promises(self) -> list[ListedName]:
        return [entry for entry in self.entries if entry.name.kind is Kind.PROMISE]

    @property
    def versions(self) -> list[Version]:
        """All of which anything is listed, oldest first."""
        return sorted(id for id in self.by_id if isinstance(id, Version))

    def of(self, id: str, *kinds: Kind) -> list[ListedName]:
        return [entry for entry in self.by_id.get(id, ()) if entry.name.kind in kinds]

    def voiding(self, version: str) -> list[ListedName]:
        """The marks that void it: its own, and those of any swept tombstone from it on."""
        return [
            mark
            for mark in self._final_marks
            if mark.name.id == version or (mark.name.kind is Kind.SWEPT and mark.name.id > version)
        ]

    def is_void(self, version: str) -> bool:
        return bool(self._final_marks and self.voiding(version))

    @cached_property
    def _final_marks(self) -> list[ListedName]:
        return [entry for entry in self.entries if entry.name.kind in (Kind.SWEPT, Kind.VOID)]


class BeingMoved(UnavailableError):
    """Nothing of a key is deleted while a rebalance may be copying it."""


def require_at_rest(roster: Roster) -> None:
    if is_changing(roster.nodes.row):
        raise BeingMoved(
            f"the shards of {roster.key!r} are on their way to other nodes, and nothing of it is "
            "deleted meanwhile. Let `coopmsr rebalance` run to its end"
        )


@dataclass(frozen=True)
class WholeListing(KeyListing):
    """One that every node answered. Whatever decides a deletion takes no other: what a node that
    missed a request holds is unknown, even if it is back for the next.
    """

    config: Config
    taken: float

    def __post_init__(self) -> None:
        if len(self.answered) < self.config.n:
            raise UnavailableError("nothing is deleted unless every node answers")

    @classmethod
    def of_all(cls, roster: Roster, listing: KeyListing) -> Self:
        fields = listing.key, listing.entries, listing.answered, listing.trees
        require_at_rest(roster)
        try:
            return cls(*fields, roster.config, time.monotonic())
        except UnavailableError as error:
            missing = roster.name(set(roster.members) - listing.answered)
            cause = roster.explain_down()
            raise UnavailableError(f"{error}, and {missing} did not. {cause}") from None

    def age(self, entry: ListedName) -> float:
        return self.taken - entry.listed.written

    def youngest(self, entries: Iterable[ListedName]) -> float:
        return min(map(self.age, entries), default=math.inf)

    def after(self, deleted: Iterable[ListedName], marks: Iterable[Name] = ()) -> Self:
        """As it would be once these are gone, and every node has the marks."""
        gone, now = set(deleted), datetime.now(timezone.utc)
        added = [
            ListedName(name, node, ListedObject(str(name), 0, "", now, self.taken))
            for name in marks
            for node in self.answered
        ]
        return replace(self, entries=[e for e in self.entries if e not in gone] + added)


def first_stored(copies: Sequence[ListedName]) -> datetime:
    return min(entry.listed.modified for entry in copies)


def modified(copies: Sequence[ListedName], manifest: Manifest | None = None) -> datetime:
    """The time of a commit, which no repair changes. One that records none has its version's."""
    name = copies[0].name
    seconds = manifest.modified if manifest else name.modified
    if seconds is None:
        version, seconds = Version(name.id), int(first_stored(copies).timestamp())
        # A writer that had to go above a wrong clock's version has a generation in the future.
        if not version.is_successor:
            seconds = min(version.generation // 10**6, seconds)
    return datetime.fromtimestamp(seconds, timezone.utc)


def listing_of(
    key: str, answers: dict[int, list[ListedName]], trees: Sequence[str] = (MANIFESTS,)
) -> KeyListing:
    entries = [entry for _, entries in sorted(answers.items()) for entry in entries]
    return KeyListing(key, entries, frozenset(answers), trees)


def list_key(
    node: Place, key: str, trees: Sequence[str] = (MANIFESTS,), versions: str = "", since: str = ""
) -> list[ListedName]:
    """With `versions`, only one version, or the parts whose ids start so. Versions before `since`
    may be left out.
    """
    if versions:
        start = in_its_place(versions)
    else:
        start = FOLDER if (label := node.label) and not label.allows_flat_names else ""
    entries: list[ListedName] = []
    for tree in trees:  # Manifests first: a version's shards are all written before its manifest.
        prefix = tree + stem(key) + start
        after = prefix + since if since and start == FOLDER else ""  # Flat names sort apart.
        entries += (e for e in entries_of(node, node.list_all(prefix, after)) if e.name.key == key)
    return entries


def look_up(
    roster: Roster, key: str, trees: Sequence[str] = (MANIFESTS,), versions: str = ""
) -> KeyListing:
    return start_look_up(roster, key, trees, versions)()


def look_up_since(roster: Roster, key: str, version: Version) -> KeyListing:
    """This does not slow as a busy key's old versions wait for gc."""
    return listing_of(key, _start(roster, lambda node: list_key(node, key, since=version))())


def start_look_up(
    roster: Roster, key: str, trees: Sequence[str] = (MANIFESTS,), versions: str = ""
) -> Callable[[], KeyListing]:
    """Return a function that waits for the listing."""
    finish = _start(roster, lambda node: list_key(node, key, trees, versions))
    return lambda: listing_of(key, finish(), trees)


def _start(
    roster: Roster, request: Callable[[Place], list[ListedName]]
) -> Callable[[], dict[int, list[ListedName]]]:
    finish = roster.in_time(lambda: partial(roster.gather, roster.start_reads(request)))
    return lambda: {index: found for index, found in finish().items() if index not in roster.down}


def entries_of(node: Place, objects: Iterable[ListedObject]) -> Iterator[ListedName]:
    for listed in objects:
        if name := parse_name(listed.path):
            yield ListedName(name, node.index, listed)
        elif not listed.path.endswith("/"):  # Some servers list an empty folder.
            node.node.label = None  # A later release may have written this, and raised the label.
