"""What a report says of the layout: each node's share, and what more may fail."""

from collections import Counter

from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._layout.margins import may_lose
from coopmsr_s3._layout.shares import zone_of
from coopmsr_s3._layout.steps import places_to_go
from coopmsr_s3._reports import CheckReport


def describe_layout(report: CheckReport, roster: StoreRoster, least_spare: int) -> None:
    """Zones are as the config has them now, whatever the layout was planned for."""
    layout, tables = roster.layout, roster.config.node
    places = Counter(seat.nodes[-1] for row in layout.rows for seat in row)
    for node in report.nodes:
        is_known = node.index < len(layout.members)
        node.role = layout.members[node.index].role if is_known else "waiting"
        if not (is_known or node.index in roster.waiting):
            node.role = "left"
        node.share = places[node.index] / len(layout.goals)
        if node.role != "left":
            source = tables[node.index] if node.index < len(tables) else layout.members[node.index]
            node.zone, node.capacity = source.zone, source.capacity
    zones = {node.index: zone_of(node.index, node.zone) for node in report.nodes}
    failed = roster.labels.blank.union(roster.down)
    margins = may_lose(set(layout.rows), layout.m, failed, zones, least_spare)
    report.may_lose_nodes, report.may_lose_zones = margins
    report.epoch, report.rebalancing = layout.epoch, not layout.is_at_rest
    report.places_to_move, report.places_to_rebuild = places_to_go(layout)
