"""Puts the stripes that are closest to loss first, without waiting for every manifest."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import count

from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._format.names import Kind
from coopmsr_s3._upkeep.stripe_state import StripeState

LOOK_AHEAD = 2048  # Stripes among which the worst is chosen.


def worst_objects_first(keys: Iterable[Scanned]) -> Iterator[Scanned]:
    """By what the listings alone show. Objects that lack the same nodes come together, so that
    they can share a batch.
    """
    waiting: list[tuple[int, list[int], int, int, Scanned]] = []
    held = 0
    for arrival, found in enumerate(keys):
        listing = found.listing
        version = listing.commits[0][0].name.id if listing.commits else ""
        shards = listing.of(version, Kind.SHARD)
        counts = Counter(entry.name.stripe for entry in shards)
        # The shards of a multipart object are not listed here, so its manifests stand for them.
        fewest = min(counts.values(), default=len(listing.holders))
        weight = max(len(counts), len(listing.entries) // (2 * len(listing.answered) + 1), 1)
        holders = sorted({entry.node for entry in shards})
        heapq.heappush(waiting, (fewest, holders, arrival, weight, found))
        held += weight
        while held > LOOK_AHEAD:
            *_, weight, worst = heapq.heappop(waiting)
            held -= weight
            yield worst
    while waiting:
        yield heapq.heappop(waiting)[-1]


def worst_stripes_first(objects: Iterable[list[StripeState]]) -> Iterator[StripeState]:
    """The objects come worst first, so a stripe need wait only while worse objects are coming."""
    waiting: list[tuple[int, list[int], int, StripeState]] = []
    arrivals = count()
    for states in filter(None, objects):
        for state in states:
            heapq.heappush(waiting, (state.spare, state.targets, next(arrivals), state))
        least = min(state.spare for state in states)
        while waiting and (waiting[0][0] <= least or len(waiting) > LOOK_AHEAD):
            yield heapq.heappop(waiting)[-1]
    while waiting:
        yield heapq.heappop(waiting)[-1]
