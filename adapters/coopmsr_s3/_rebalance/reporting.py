"""What a rebalance did, or would do."""

from collections import Counter
from collections.abc import Mapping

from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._layout.steps import places_to_go
from coopmsr_s3._reports import NodeChange, RebalanceReport


def forecast(report: RebalanceReport, goal: Layout, sizes: Mapping[int, int]) -> None:
    """`sizes` has the bytes of one place of each partition."""
    n = goal.k + goal.m
    for slot, node in enumerate(goal.goals):
        seat, size = goal.rows[slot // n][slot % n], sizes.get(slot // n, 0)
        moves_later = seat.node != node and seat.node in goal.present
        report.bytes_written += size * seat.is_lost
        report.bytes_moved += size * ((seat.state == "moving") + moves_later)


def describe_change(
    report: RebalanceReport, roster: StoreRoster, first: Layout, last: Layout, *, is_a_plan: bool
) -> RebalanceReport:
    before = Counter(seat.nodes[-1] for row in first.rows for seat in row)
    now = (seat.nodes[-1] for row in last.rows for seat in row)
    after, total = Counter(last.goals if is_a_plan else now), len(last.goals)
    for number, member in enumerate(last.members):
        role = "left" if is_a_plan and member.role == "draining" else member.role
        location = roster.config.node[number].location
        shares = before[number] / total, after[number] / total
        report.nodes.append(NodeChange(number, location, role, *shares))
    report.epoch = roster.layout.epoch
    report.finished = last.is_at_rest
    report.places_to_move, report.places_to_rebuild = places_to_go(last)
    report.problems, report.problems_omitted = roster.log.kept, roster.log.omitted
    return report
