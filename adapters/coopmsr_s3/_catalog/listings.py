"""What the nodes hold, key by key, from their listings."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from coopmsr_s3._catalog.roster import Roster
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._format.names import MANIFESTS, SHARDS, Kind, Name, parse_name, stem, stem_of_prefix
from coopmsr_s3._node.node import ListedObject, Node, Page

BOTH_TREES = (MANIFESTS, SHARDS)


class ListedName(NamedTuple):
    name: Name
    node: int
    listed: ListedObject


@dataclass(frozen=True)
class KeyListing:
    """Everything that the `witnesses` hold for one key. Of other nodes nothing is known."""

    key: str
    entries: list[ListedName]
    witnesses: frozenset[int]

    def commits(self) -> list[list[ListedName]]:
        """The copies of each manifest and tombstone that is not void, newest first."""
        void = {entry.name.version for entry in self.entries if entry.name.kind is Kind.VOID}
        copies: dict[Name, list[ListedName]] = {}
        for entry in self.entries:
            name = entry.name
            if name.kind in (Kind.MANIFEST, Kind.TOMBSTONE) and name.version not in void:
                copies.setdefault(name, []).append(entry)
        return sorted(copies.values(), key=lambda c: (c[0].name.version, len(c)), reverse=True)

    def has(self, version: str, *kinds: Kind) -> bool:
        return any(e.name.version == version and e.name.kind in kinds for e in self.entries)


def listing_of(key: str, answers: dict[int, list[ListedName]]) -> KeyListing:
    return KeyListing(key, [e for entries in answers.values() for e in entries], frozenset(answers))


def list_key(node: Node, key: str, trees: Sequence[str] = (MANIFESTS,)) -> list[ListedName]:
    entries: list[ListedName] = []
    for tree in trees:  # Manifests first: a version's shards are all written before its manifest.
        token = None
        while True:
            page = node.list_page(tree + stem(key), token)
            entries.extend(e for e in _entries(node, page) if e.name.key == key)
            if not (token := page.next_token):
                break
    return entries


def look_up(roster: Roster, key: str, trees: Sequence[str] = (MANIFESTS,)) -> KeyListing:
    return listing_of(key, roster.on_each(lambda node: list_key(node, key, trees)))


def scan(roster: Roster, prefix: str, trees: Sequence[str]) -> Iterator[KeyListing]:
    """Merge the nodes' listings in key order, holding two pages of each."""
    streams = []
    for index in roster.up:
        node = roster.nodes[index]
        for tree in trees:
            path = tree + stem_of_prefix(prefix)
            streams.append(
                _stream(roster, node, path, node.pool.submit(node.list_page, path, None))
            )
    for key, group in groupby(heapq.merge(*streams, key=_key), key=_key):
        entries = list(group)
        # Taken after the group is read, so a node that failed within it is no witness.
        witnesses = frozenset(roster.up)
        if key.startswith(prefix):
            yield KeyListing(
                key, [entry for entry in entries if entry.node in witnesses], witnesses
            )


def _key(entry: ListedName) -> str:
    return entry.name.key


def _stream(
    roster: Roster, node: Node, path: str, coming: Future[Page] | None
) -> Iterator[ListedName]:
    previous, token = "", None
    try:
        while coming and node.index not in roster.down:
            page = coming.result()
            is_whole, token = not (token or page.next_token), page.next_token
            coming = node.pool.submit(node.list_page, path, token) if token else None
            entries = list(_entries(node, page))
            if is_whole:
                entries.sort(key=_key)  # rclone 1.73 lists by time.
            keys = [previous, *map(_key, entries)]
            if keys != sorted(keys):
                raise NodeFailure("does not list in order, as the store needs. Use another server")
            previous = keys[-1]
            yield from entries
    except NodeFailure as failure:
        roster.mark_down(node.index, failure)


def _entries(node: Node, page: Page) -> Iterable[ListedName]:
    for listed in page.objects:
        if name := parse_name(listed.path):
            yield ListedName(name, node.index, listed)
