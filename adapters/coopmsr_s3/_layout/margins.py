"""How many failures a layout can take."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import accumulate

from coopmsr_s3._format.layouts import Layout, Row, nodes_in
from coopmsr_s3._layout.shares import Zone


def may_lose(
    rows: Iterable[Row], m: int, failed: Collection[int], zones: Mapping[int, Zone], most: int
) -> tuple[int, int]:
    """How many more nodes, or zones, whichever they are. No stripe can spare over `most` shards."""
    node_count = zone_count = most
    for row in rows:
        sound = [s for s in row if not (s.is_lost or any(node in failed for node in s.nodes))]
        spare = min(most, m - (len(row) - len(sound)))
        in_zone = Counter(zone for seat in sound for zone in {zones[node] for node in seat.nodes})
        largest_first = sorted(in_zone.values(), reverse=True)
        node_count = min(node_count, spare)
        zone_count = min(zone_count, sum(total <= spare for total in accumulate(largest_first)))
    return max(0, node_count), max(0, zone_count)


def is_known_widely(layout: Layout, unaware: Collection[int], to_drop: Collection[int]) -> bool:
    """Whether a client of the epoch before must hear of this one, from any k or m + 1 nodes of a
    partition. Nothing can be done about those that were dropped.
    """
    nodes = [nodes_in(row) for row in layout.rows]
    for partition, node in layout.released:
        nodes[partition].add(node)
    present, most = set(layout.present).difference(to_drop), min(layout.k - 1, layout.m)
    return all(
        not (silent := present & own.intersection(unaware)) or len(silent | own - present) <= most
        for own in nodes
    )
