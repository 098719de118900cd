"""A pass before a change: frees strays, measures each place, and finds what a drop would lose."""

from collections import Counter
from collections.abc import Collection, Iterator

from coopmsr_s3._catalog.current import current_copies
from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing, look_up
from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import has_witnesses
from coopmsr_s3._catalog.scanning import Scanned, scan
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.layouts import Layout, is_changing, nodes_in
from coopmsr_s3._format.names import TREES, Kind, Name
from coopmsr_s3._layout.steps import Findings
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._rebalance.voting import Outdated
from coopmsr_s3._reports import Health
from coopmsr_s3._upkeep.gc.deleting import Deleter
from coopmsr_s3._upkeep.gc.strays import free_strays, strays_of
from coopmsr_s3._upkeep.survey import survey

_KEYS_AT_ONCE = 16


class Inventory:
    """`layout` is the roster's, in partitions. The nodes to `drop` must be down in the roster."""

    def __init__(
        self, roster: StoreRoster, layout: Layout, drop: Collection[int] = (), *, dry_run: bool
    ) -> None:
        self.findings = Findings()
        self.sizes: Counter[int] = Counter()
        """The bytes of each partition's largest place."""
        self.bytes_freed = 0
        self.degraded: set[int] = set()
        """The partitions at rest in which the listings show that something needs repair."""
        self._roster, self._layout = roster, layout
        self._drop = set(drop).intersection(layout.present)
        self._deleter = Deleter(roster.log, dry_run=dry_run)

    def take(self) -> None:
        for _ in self.visit_keys():
            pass

    def visit_keys(self) -> Iterator[Scanned]:
        """Raises Outdated if the layout changes."""
        roster, layout = self._roster, self._layout
        require_witnesses_without(roster, self._drop)
        scanned = scan(roster, "", TREES, with_strays=True)
        for found, freed, kept in map_ahead(self._clear, scanned, _KEYS_AT_ONCE):
            if roster.layout.epoch != layout.epoch:
                raise Outdated
            partition, sizes = layout.partition_of(found.listing.key), Counter[int]()
            for entry in found.listing.entries:
                sizes[entry.node] += entry.listed.size
            self.sizes[partition] += max(sizes.values(), default=0)
            self.bytes_freed += freed
            self.findings.strays.update((partition, node) for node in kept)
            if found.listing.entries:
                yield found
        if roster.layout.epoch != layout.epoch:
            raise Outdated
        require_witnesses_without(roster, self._drop)
        self.findings.silent |= roster.dropped | roster.labels.blank

    def _clear(self, found: Scanned) -> tuple[Scanned, int, set[int]]:
        """Return the bytes that were freed, and the nodes that still have strays."""
        freed = free_strays(self._deleter, found)
        if self._drop & nodes_in(found.layout.row_of(found.listing.key)):
            self._require_readable(found)
        partition = self._layout.partition_of(found.listing.key)
        is_judged = partition in self.degraded or is_changing(self._layout.rows[partition])
        if not is_judged and _needs_repair(found):
            self.degraded.add(partition)
        kept = {entry.node for entry in set(strays_of(found)).difference(freed)}
        return found, sum(entry.listed.size for entry in freed), kept

    def _require_readable(self, found: Scanned) -> None:
        """An object that is lost already is no reason to keep a node."""
        roster, key = found.roster, found.listing.key
        if survey(roster, found.listing).health is not Health.UNAVAILABLE:
            return
        if survey(roster, look_up(roster, key, TREES)).health is Health.UNAVAILABLE:
            way_out = "Or rm that key, if it may be lost"
            raise _refusal(self._roster, self._drop, f"{key!r} cannot be read", way_out)


def _needs_repair(found: Scanned) -> bool:
    """By listings alone. It takes two, so that a write which is under way does not count."""
    roster, first = found.roster, found.listing
    if not (first.commits and _is_incomplete(first, first.commits[0][0].name)):
        return False
    second = look_up(roster, first.key, BOTH_TREES)
    current = current_copies(roster, second)
    return bool(current) and all(_is_incomplete(each, current[0].name) for each in (first, second))


def _is_incomplete(listing: KeyListing, commit: Name) -> bool:
    copies = Counter(entry.name for entry in listing.of(commit.id, commit.kind, Kind.SHARD))
    return any(count < len(listing.answered) for count in copies.values())


def require_witnesses_without(roster: StoreRoster, drop: Collection[int]) -> None:
    """Those nodes must be down in the roster."""
    if not (drop := set(drop).intersection(roster.members)):
        return
    for part in roster.partitions(touching=drop):
        heard = [i for i, s in enumerate(part.nodes.row) if roster.dropped.isdisjoint(s.nodes)]
        if drop & nodes_in(part.nodes.row) and not has_witnesses(part, (), heard):
            raise _refusal(roster, drop, f"some keys have fewer than {roster.k} sound nodes")


def _refusal(
    roster: StoreRoster, drop: set[int], cause: str, way_out: str = ""
) -> UnavailableError:
    silent = roster.dropped - drop
    others = f" while there is no answer from {name_nodes(silent)}" if silent else ""
    return UnavailableError(
        f"dropping {name_nodes(drop)} could lose data: without that, {cause}{others}. "
        f"Bring a node back and run `coopmsr repair`, or use --drain. {way_out}".strip(". ")
    )
