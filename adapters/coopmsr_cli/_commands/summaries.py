"""The store's reports, in words and tables."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from coopmsr_cli._exit import Exit
from coopmsr_cli._output import counted, format_size, print_table

if TYPE_CHECKING:
    from coopmsr_s3 import CheckReport, GcReport, NodeStatus, RepairReport

_EXIT_CODES = {
    "healthy": Exit.HEALTHY,
    "degraded": Exit.DEGRADED,
    "unavailable": Exit.FAILED,
    "unrecoverable": Exit.DATA_LOST,
}


def exit_code(report: "CheckReport") -> Exit:
    return _EXIT_CODES[report.health]


def print_nodes(report: "CheckReport") -> None:
    """A store of k + m nodes in no zones has no shares to show."""
    has_zones = any(node.zone for node in report.nodes)
    is_a_pool = any(node.share != report.nodes[0].share for node in report.nodes) or report.epoch
    columns: dict[str, Callable[[NodeStatus], str] | None] = {
        "Node": lambda node: str(node.index),
        "Location": lambda node: node.location,
        "Zone": (lambda node: node.zone or "") if has_zones else None,
        "Share": (lambda node: f"{node.share:.1%}") if is_a_pool else None,
        "State": lambda node: node.role if node.state == "unused" else node.state,
        "Detail": _detail,
    }
    shown = {title: cell for title, cell in columns.items() if cell}
    rows = [[cell(node) for cell in shown.values()] for node in report.nodes]
    print_table(list(shown), rows, numeric=False)
    if (is_a_pool or has_zones) and report.health in ("healthy", "degraded"):
        click.echo(_describe_margin(report, has_zones))
    if report.rebalancing:
        click.echo(
            f"A rebalance has {counted(report.places_to_move, 'place')} to move, and "
            f"{report.places_to_rebuild:,} to rebuild. If none is running, run `coopmsr rebalance`."
        )


def _describe_margin(report: "CheckReport", has_zones: bool) -> str:
    if not report.may_lose_nodes:
        return "The loss of one more node could lose data."
    nodes = f"The store can lose any {counted(report.may_lose_nodes, 'node')}"
    if report.may_lose_zones and has_zones:
        return f"{nodes}, or any {counted(report.may_lose_zones, 'zone')}."
    return f"{nodes}." + " The loss of a whole zone could lose data." * has_zones


def _detail(node: "NodeStatus") -> str:
    if node.state == "unused":
        return "`coopmsr rebalance` takes it in" if node.role == "waiting" else ""
    remark = ", draining" if node.role == "draining" else ""
    return node.error or f"{node.bad_shards:,} bad shards{remark}"


def print_health(report: "CheckReport", advice: str) -> None:
    counts = [f"{report.healthy:,} healthy", f"{report.degraded:,} degraded"]
    if report.unavailable:
        counts.append(f"{report.unavailable:,} unavailable")
    counts.append(f"{report.unrecoverable:,} unrecoverable")
    click.echo(f"Objects: {', '.join(counts)}.")
    if report.unfinished_deletions:
        click.echo(f"Not yet on every node: {counted(report.unfinished_deletions, 'deletion')}.")
    if report.orphans:
        click.echo(f"Shards with no manifest: {counted(report.orphans, 'version')}.")
    if report.places_to_rebuild:
        advice = "Run `coopmsr rebalance`, which rebuilds what the dropped nodes had."
    full = ", ".join(str(node.index) for node in report.nodes if node.state == "full")
    if full:
        advice = (
            f"Node {full} is full. Give it room, or free some with `coopmsr gc` or "
            "`coopmsr rm --purge KEY`. Then run `coopmsr repair`."
        )
    are_all_empty = all(node.state in ("empty", "unused") for node in report.nodes)
    if are_all_empty and report.health == "unavailable":
        click.echo("No store is there.")
    elif report.health == "unavailable":
        click.echo("Too few nodes answer to tell whether all is there. Bring them back.")
    elif report.health != "healthy":
        lost = "Data is lost" if report.unrecoverable else "Data may be lost"
        click.echo(f"{'Degraded' if report.health == 'degraded' else lost}. {advice}")


def print_work(report: "RepairReport", seconds: float) -> None:
    click.echo(
        f"Rebuilt {counted(report.shards_rebuilt, 'shard')} and "
        f"{counted(report.manifests_rebuilt, 'manifest')} in {seconds:.1f} s: "
        f"read {format_size(report.bytes_read)} in {counted(report.requests, 'request')}, "
        f"exchanged {format_size(report.bytes_exchanged)}, "
        f"wrote {format_size(report.bytes_written)}."
    )


def print_forecast(report: "RepairReport", merge_gap: int) -> None:
    forecast = report.forecast
    assert forecast
    click.echo(
        f"Would rebuild {counted(forecast.shards, 'shard')}, "
        f"with {format_size(forecast.bytes_exchanged)} exchanged between newcomers."
    )
    ways = {"exact ranges": forecast.exact}
    if merge_gap:
        ways[f"--merge-gap {format_size(merge_gap)}"] = forecast.merged
    ways["Reed-Solomon"] = forecast.reed_solomon
    rows = [(way, format_size(cost.bytes_read), f"{cost.requests:,}") for way, cost in ways.items()]
    if forecast.shards:
        print_table(("Reading", "Bytes", "Requests"), rows, numeric=True)


def print_collection(report: "GcReport", dry_run: bool) -> None:
    verb = "Would delete" if dry_run else "Deleted"
    click.echo(
        f"{verb} {counted(report.deleted, 'stored item')}, {format_size(report.bytes_deleted)}."
    )
    if report.kept:
        click.echo(
            f"Kept {report.kept:,} more, {format_size(report.bytes_kept)}: they are newer than "
            "--keep-replaced or --abandon-after, what replaces them needs repair, "
            "or their nodes are full or refused a request."
        )
