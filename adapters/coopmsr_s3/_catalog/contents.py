"""From a manifest to its indexes and shards."""

from collections.abc import Iterator
from dataclasses import replace

from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.listings import KeyListing, look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.manifests import Extent, Index, Manifest, Stripe, Stripes
from coopmsr_s3._format.names import PARTS, Kind, Name
from coopmsr_s3._node.threads import map_ahead

_INDEXES_AT_ONCE = 16


def manifest_copies(roster: Roster, name: Name) -> Copies[Manifest]:
    shape = (roster.k, roster.config.code.m)
    return Copies(roster, Manifest, name, lambda manifest: (manifest.k, manifest.m) == shape)


def index_copies(roster: Roster, manifest: Manifest, extent: Extent) -> Copies[Index]:
    shape = (manifest.k, manifest.m, manifest.stripe_size, extent.size)
    return Copies(roster, Index, extent.name, lambda i: (i.k, i.m, i.stripe_size, i.size) == shape)


def stripes_between(
    roster: Roster, manifest: Manifest, start: int, end: int
) -> Iterator[tuple[Stripe, int, int]]:
    """Each stripe that holds some of these bytes, and where in it they start and end."""

    def among(run: Stripes, offset: int) -> Iterator[tuple[Stripe, int, int]]:
        at, stop = max(0, start - offset), min(run.size, end - offset)
        while at < stop:
            position, first = divmod(at, run.stripe_size)
            stripe = run.stripe(position)
            last = min(stripe.size, first + stop - at)
            yield stripe, first, last
            at += last - first

    if not manifest.parts:
        yield from among(manifest, 0)
    for extent in manifest.extents():
        if max(start, extent.offset) < min(end, extent.offset + extent.size):
            roster.catch_up()
            copies = index_copies(roster, manifest, extent)
            index = copies.require_any(roster.up)
            roster.log.extend(copies.problems())
            yield from among(index, extent.offset)


def holdings(roster: Roster, listing: KeyListing, manifest: Manifest) -> KeyListing:
    """The listing that shows this manifest's shards, given one of both trees."""
    if not manifest.upload or PARTS in listing.trees:
        return listing
    parts = look_up(roster, manifest.key, (PARTS,), manifest.upload)
    return replace(parts, answered=parts.answered & listing.answered)


def count_copies(
    roster: Roster, listing: KeyListing, manifest: Manifest
) -> Iterator[tuple[Name, int]]:
    """Each of its shards and indexes, and how many nodes list that with the right size. An index
    with no good copy counts none. Raises UnavailableError if one may have, and does not give it.
    """
    held = holdings(roster, listing, manifest).by_name

    def count(name: Name, size: int) -> tuple[Name, int]:
        return name, sum(copy.size == size for copy in held.get(name, {}).values())

    def count_extent(extent: Extent) -> list[tuple[Name, int]]:
        copies = index_copies(roster, manifest, extent)
        if index := copies.read_any(held.get(extent.name, ())):
            return [count(index.name, len(index.dump())), *count_shards(index)]
        if copies.unread:
            raise copies.failure(some_are_silent=True)
        return [(extent.name, 0)]

    def count_shards(run: Stripes) -> Iterator[tuple[Name, int]]:
        return (count(stripe.name, stripe.shard_size) for stripe in run.stripes())

    yield from count_shards(manifest)
    for counts in map_ahead(count_extent, manifest.extents(), _INDEXES_AT_ONCE):
        yield from counts


def has_its_shards(roster: Roster, listing: KeyListing, manifest: Manifest) -> bool:
    counts = count_copies(roster, listing, manifest)
    try:
        return all(n >= (manifest.k if name.kind is Kind.SHARD else 1) for name, n in counts)
    except UnavailableError:
        return False
