"""Copies a moving place's names to its new node. The repairer does the current version's shards."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache

from coopmsr_s3._catalog.contents import manifest_copies
from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.listings import ListedName
from coopmsr_s3._catalog.members.following import is_still_held
from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._errors import Absent, Damaged, NodeFailure, Unreadable
from coopmsr_s3._format.documents import MAX_DOCUMENT_SIZE, checksum, is_intact
from coopmsr_s3._format.manifests import Index, Stripes
from coopmsr_s3._format.names import MANIFESTS, PARTS, SHARDS, UPLOADS, Kind, Name
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Meter, Throttle
from coopmsr_s3._node.threads import MemoryBudget
from coopmsr_s3._places.places import MovingPlace
from coopmsr_s3._rebalance.voting import Outdated
from coopmsr_s3._reports import Problem
from coopmsr_s3._stripes.shards import BAD_CHECKSUM

_BUDGET = 64 << 20
_ORDER = (PARTS, SHARDS, UPLOADS, MANIFESTS)
_EMPTY_KINDS = {*Kind} - {Kind.SHARD, Kind.INDEX, Kind.MANIFEST, Kind.OFFER, Kind.UPLOAD, Kind.PART}


def left_behind(found: Scanned, place: MovingPlace) -> list[ListedName]:
    """In the order in which to copy them. If the previous node is lost halfway, the new one must
    not show a commit without its traces, its marks, and every later one.
    """
    there = {(e.name, e.listed.size) for e in found.by_node if e.node == place.number}
    ours = [entry for entry in found.by_node if entry.node == place.previous.number]
    behind = [entry for entry in ours if (entry.name, entry.listed.size) not in there]
    behind.sort(key=lambda entry: (entry.name.id, entry.listed.path), reverse=True)
    return sorted(behind, key=lambda entry: _ORDER.index(entry.name.tree or ""))


class Carrier:
    """Safe under threads."""

    def __init__(self, throttle: Throttle | None) -> None:
        self._throttle = throttle
        self._budget = MemoryBudget(_BUDGET)

    def carry(self, found: Scanned, place: MovingPlace, done: Collection[Name]) -> tuple[int, int]:
        """Return the shards and the bytes that were copied. Raises NodeFailure.

        A name that has no good copy is left out, since repair restores only current versions.
        """
        checksums, shards, size = cache(lambda id: dict(_checksums(found, id, place.index))), 0, 0
        row = found.layout.row_of(found.listing.key)
        for name, _, listed in left_behind(found, place):
            if name in done:
                continue
            try:
                with self._budget.hold(listed.size):
                    if name.kind is Kind.SHARD:
                        content = self._read_shard(place, name, listed.size)
                        if checksums(name.id).get(name) not in (None, checksum(content)):
                            raise Damaged(BAD_CHECKSUM)
                    else:
                        content = memoryview(self._read_record(found, place, name))
                    if not is_still_held(found.roster.all_nodes, name.key, row):
                        raise Outdated
                    place.node.write(name, content)
                    del content
            except Absent:
                continue  # Its writer has taken it back.
            except (Damaged, Unreadable) as error:
                text = (
                    f"a {name.kind} of {name.key!r} on {place.previous} {error}, and was not moved"
                )
                found.roster.log.add(Problem("damaged", text, name.key, (place.previous.number,)))
                continue
            shards, size = shards + (name.kind is Kind.SHARD), size + listed.size
        return shards, size

    def _read_shard(self, place: MovingPlace, name: Name, size: int) -> memoryview:
        shard = allocate(size)
        with place.blaming_the_previous():
            place.previous.read_shard(name, size, [(0, size)], shard, Meter(self._throttle))
        return shard

    def _read_record(self, found: Scanned, place: MovingPlace, name: Name) -> bytes:
        """Every place holds the same."""
        if name.kind in _EMPTY_KINDS:
            return b""
        try:
            with place.blaming_the_previous():
                content = place.previous.read_document(name, MAX_DOCUMENT_SIZE)
            if not is_intact(content):
                raise Damaged(BAD_CHECKSUM)
        except Absent:
            raise
        except (Damaged, Unreadable):
            for other in found.listing.by_name[name].keys() - {place.index}:
                with suppress(Damaged, NodeFailure):
                    content = found.roster.nodes[other].read_document(name, MAX_DOCUMENT_SIZE)
                    if is_intact(content):
                        return content
            raise
        return content


def _checksums(found: Scanned, id: str, place: int) -> Iterator[tuple[Name, str]]:
    """A write that is under way has none yet."""
    holders: dict[Name, list[int]] = {}
    for entry in found.listing.of(id, Kind.MANIFEST, Kind.INDEX):
        holders.setdefault(entry.name, []).append(entry.node)
    for name, places in holders.items():
        run: Stripes | None
        if name.kind is Kind.MANIFEST:
            run = manifest_copies(found.roster, name).read_any(places)
        else:
            run = Copies(found.roster, Index, name).read_any(places)
        for stripe in run.stripes() if run else ():
            yield stripe.name, stripe.checksums[place]
