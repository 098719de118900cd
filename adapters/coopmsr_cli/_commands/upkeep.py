"""The commands that look after a store: status, check, repair and gc."""

import sys
import time
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from coopmsr_cli._commands import summaries
from coopmsr_cli._commands.metrics import metrics_file
from coopmsr_cli._exit import Exit
from coopmsr_cli._opening import explained_failures, open_store, warn_of
from coopmsr_cli._options import (
    cluster_options,
    config_option,
    duration,
    json_option,
    node_list,
    pin,
    size,
    subset,
)
from coopmsr_cli._output import format_size, print_json, progress_bar

if TYPE_CHECKING:
    from coopmsr_s3 import Problem


@click.command()
@json_option
@config_option
def status(as_json: bool) -> None:
    """Show each node, and count the objects by health."""
    with (
        open_store(notify=None if as_json else _warn_of_the_store) as store,
        progress_bar("Checking", unit="stripes") as advance,
    ):
        report = store.status(progress=advance)
    if as_json:
        print_json(asdict(report))
    else:
        summaries.print_nodes(report)
        summaries.print_health(report, "Run `coopmsr check` for details, then `coopmsr repair`.")
    sys.exit(summaries.exit_code(report))


@click.command()
@click.argument("prefix", default="")
@click.option("--deep", is_flag=True, help="Read and verify every shard and manifest.")
@click.option(
    "--subset",
    "part",
    type=subset,
    default="1/1",
    metavar="N/T",
    help="Check only the N-th of T fixed parts of the objects.",
)
@json_option
@config_option
def check(prefix: str, deep: bool, part: tuple[int, int], as_json: bool) -> None:
    """Find missing and damaged shards, under PREFIX or everywhere."""
    with (
        open_store(notify=None if as_json else warn_of) as store,
        progress_bar("Checking", unit="stripes") as advance,
    ):
        report = store.check(prefix, deep=deep, subset=part, progress=advance)
    if as_json:
        print_json(asdict(report))
    else:
        if deep:
            click.echo(f"Read {format_size(report.bytes_read)} of shards.")
        summaries.print_health(report, f"Run `coopmsr repair{' --deep' * deep}`.")
    sys.exit(summaries.exit_code(report))


@click.command()
@click.argument("prefix", default="")
@click.option("--deep", is_flag=True, help="Read and verify every shard, and mend what is wrong.")
@click.option("--dry-run", is_flag=True, help="Write nothing, and show the bytes and requests.")
@click.option(
    "--node", type=node_list, multiple=True, metavar="N", help="Rebuild only these nodes, from 0."
)
@click.option(
    "--merge-gap", type=size, default="0", help="Fetch ranges this close together in one request."
)
@cluster_options
@click.option(
    "--pin",
    "pins",
    type=pin,
    multiple=True,
    metavar="NODE=WORKER",
    help="Rebuild a node on the worker with this name, host or address.",
)
@click.option(
    "--metrics", type=click.Path(dir_okay=False), help="Write Prometheus text to this file."
)
@json_option
@config_option
def repair(
    prefix: str,
    node: tuple[tuple[int, ...], ...],
    pins: tuple[tuple[int, str], ...],
    metrics: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Rebuild missing shards, under PREFIX or everywhere."""

    def notify(problem: "Problem") -> None:
        if problem.kind == "warning" or not as_json:
            warn_of(problem)

    started = time.monotonic()
    with explained_failures(), ExitStack() as stack:
        publish = stack.enter_context(metrics_file(metrics)) if metrics else None
        store = stack.enter_context(open_store(notify))
        advance = stack.enter_context(progress_bar("Repairing", unit="stripes"))
        nodes = sum(node, ()) or None
        report = store.repair(prefix, nodes=nodes, pins=dict(pins), progress=advance, **options)
        if publish:
            publish(report)
    if as_json:
        print_json(asdict(report))
    elif report.forecast:
        summaries.print_forecast(report, options["merge_gap"])
        summaries.print_health(report, "This was a dry run.")
    else:
        summaries.print_work(report, time.monotonic() - started)
        summaries.print_health(report, "Run `coopmsr status`, then repair again.")
    sys.exit(summaries.exit_code(report))


@click.command()
@click.option("--dry-run", is_flag=True, help="Delete nothing, and show what would go.")
@click.option(
    "--keep-replaced",
    type=duration,
    default="1h",
    show_default=True,
    help="Keep what was replaced or removed for this long, so that its readers can finish.",
)
@click.option(
    "--abandon-after",
    type=duration,
    default="1h",
    show_default=True,
    help="Give up on a put that has been silent for this long. A live one reports each minute.",
)
@click.option(
    "--keep-uploads",
    type=duration,
    default="7d",
    show_default=True,
    help="Keep a multipart upload for this long after its last part.",
)
@click.option(
    "--keep-deletions",
    type=duration,
    default="30d",
    show_default=True,
    help="Keep a tombstone for this long. A node restored from an older backup can revive its key.",
)
@json_option
@config_option
def gc(dry_run: bool, as_json: bool, **durations: float) -> None:
    """Free the space of old versions, abandoned uploads and tombstones."""
    with open_store() as store, progress_bar("Collecting", unit="keys") as advance:
        report = store.gc(dry_run=dry_run, progress=advance, **durations)
    if as_json:
        print_json(asdict(report))
    else:
        summaries.print_collection(report, dry_run)
    if any(problem.kind == "unavailable" for problem in report.problems):
        sys.exit(Exit.FAILED)


def _warn_of_the_store(problem: "Problem") -> None:
    if problem.key is None and not problem.nodes:
        warn_of(problem)
