"""Lists each node once, and merges what they hold into one key after another."""

import heapq
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from itertools import groupby
from typing import NamedTuple

from coopmsr_s3._catalog.listings import KeyListing, ListedName, entries_of
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import NodeFailure, NodeRefused
from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._format.names import stem, stem_of_prefix
from coopmsr_s3._node.bucket import Page
from coopmsr_s3._places.places import Place


class Scanned(NamedTuple):
    roster: Roster
    """Of the key's places."""
    listing: KeyListing
    by_node: list[ListedName]
    """The same names under their nodes' numbers, with those on nodes that do not serve the key."""
    layout: Layout
    """In which it was listed. The roster may go on to a later one."""


def scan(
    roster: StoreRoster,
    prefix: str,
    trees: Sequence[str],
    after: str = "",
    expected: int | None = None,
    *,
    with_strays: bool = False,
) -> Iterator[Scanned]:
    """It holds two pages of each listing. When a node comes back or the layout changes, the merge
    starts afresh from the key that it has reached. A caller that will stop early says how many keys
    are `expected`. A key that has only strays is left out, unless `with_strays`.
    """
    if after[: len(prefix)] > prefix:
        return
    reached = after
    while True:
        listed, epoch = roster.up, roster.layout.epoch
        streams = [
            _stream(roster, roster.nodes[index], tree, prefix, reached, expected)
            for index in listed
            for tree in trees
        ]
        unlisted = set(roster.members).difference(listed)
        for key, group in groupby(heapq.merge(*streams, key=_key), key=_key):
            entries = list(group)
            if key <= reached or not key.startswith(prefix):
                continue
            if roster.catch_up() or roster.layout.epoch != epoch:
                break
            # Taken after the group is read, so a node that failed within it has not answered.
            found = _by_place(roster.at(key), entries, unlisted.union(roster.down), trees)
            if found.listing.entries or with_strays:
                yield found
            reached = key
            if roster.down and roster.readmit():
                break
        else:
            if not (roster.catch_up() or roster.layout.epoch != epoch):
                return


def _by_place(
    roster: Roster, entries: list[ListedName], silent: set[int], trees: Sequence[str]
) -> Scanned:
    seats = {
        place: seat
        for place, seat in enumerate(roster.nodes.row)
        if seat.state != "vacant" and (not silent or silent.isdisjoint(seat.nodes))
    }
    own = entries = [entry for entry in entries if entry.node not in silent] if silent else entries
    if roster.layout.epoch:
        places = {node: place for place, seat in seats.items() for node in seat.nodes}
        once: dict[object, ListedName] = {}
        for name, node, listed in entries:
            place = places.get(node)
            if place is not None and (seats[place].node == node or (name, place) not in once):
                once[name, place] = ListedName(name, place, listed)
        own = list(once.values())
    return Scanned(
        roster, KeyListing(roster.key, own, frozenset(seats), trees), entries, roster.layout
    )


def _key(entry: ListedName) -> str:
    return entry.name.key


def _stream(
    roster: StoreRoster, node: Place, tree: str, prefix: str, after: str, expected: int | None
) -> Iterator[ListedName]:
    def request(token: str | None, limit: int | None = None) -> Future[Page]:
        # "~" follows every version, and so skips the key's own names.
        start = f"{tree}{stem(after)}~" if after and after.startswith(prefix) else ""
        page = tree + stem_of_prefix(prefix), token, start, limit
        return node.pool_for(0).submit(node.list_page, *page)

    def entries(coming: Future[Page] | None) -> Iterator[ListedName]:
        previous, token = "", None
        try:
            while coming and node.index not in roster.down:
                page = coming.result()
                is_whole, token = not (token or page.next_token), page.next_token
                coming = request(token) if token and not expected else None
                found = list(entries_of(node, page.objects))
                if is_whole:
                    found.sort(key=_key)  # rclone 1.73 lists by time.
                keys = [previous, *map(_key, found)]
                if keys != sorted(keys):
                    raise NodeRefused(
                        "does not list in order, as the store needs. Use another server"
                    )
                previous = keys[-1]
                yield from found
                if token and not coming:
                    coming = request(token)
        except NodeFailure as failure:
            roster.mark_down(node.index, failure)

    # Asked for now, so that all the nodes work at once.
    return entries(request(None, expected and 2 * expected + 8))
