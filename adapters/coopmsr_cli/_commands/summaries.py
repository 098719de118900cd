"""The store's reports, in words and tables."""

from typing import TYPE_CHECKING

import click

from coopmsr_cli._exit import Exit
from coopmsr_cli._output import counted, format_size, print_table

if TYPE_CHECKING:
    from coopmsr_s3 import CheckReport, GcReport, RepairReport

_EXIT_CODES = {
    "healthy": Exit.HEALTHY,
    "degraded": Exit.DEGRADED,
    "unavailable": Exit.FAILED,
    "unrecoverable": Exit.DATA_LOST,
}


def exit_code(report: "CheckReport") -> Exit:
    return _EXIT_CODES[report.health]


def print_nodes(report: "CheckReport") -> None:
    rows = [
        (
            str(node.index),
            node.location,
            node.state,
            node.error or f"{node.bad_shards:,} bad shards",
        )
        for node in report.nodes
    ]
    print_table(("Node", "Location", "State", "Detail"), rows, numeric=False)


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
    full = ", ".join(str(node.index) for node in report.nodes if node.state == "full")
    if full:
        advice = (
            f"Node {full} is full. Give it room, or free some with `coopmsr gc` or "
            "`coopmsr rm --purge KEY`. Then run `coopmsr repair`."
        )
    if all(node.state == "empty" for node in report.nodes) and report.health == "unavailable":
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
