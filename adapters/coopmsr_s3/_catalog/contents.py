"""From a manifest to its indexes and shards."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.listings import KeyListing, look_up
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.manifests import Extent, Index, Manifest, Stripe, Stripes
from coopmsr_s3._format.names import PARTS, Name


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
            copies = index_copies(roster, manifest, extent)
            index = copies.require_any(roster.up)
            roster.log.extend(copies.problems())
            yield from among(index, extent.offset)


def holdings(roster: Roster, listing: KeyListing, manifest: Manifest) -> KeyListing:
    """The listing that shows this manifest's shards, given one of both trees."""
    if not manifest.upload:
        return listing
    parts = look_up(roster, manifest.key, (PARTS,), manifest.upload)
    return replace(parts, answered=parts.answered & listing.answered)


def has_its_shards(roster: Roster, listing: KeyListing, manifest: Manifest) -> bool:
    entries = holdings(roster, listing, manifest).entries
    if not manifest.parts:
        sized = Counter((entry.name, entry.listed.size) for entry in entries)
        return all(sized[s.name, s.shard_size] >= manifest.k for s in manifest.stripes())
    found = Counter(entry.name for entry in entries)
    return all(found[extent.name] for extent in manifest.extents()) and all(
        found[name] >= manifest.k for name in manifest.shard_names()
    )
