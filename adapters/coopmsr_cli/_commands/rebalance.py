"""The command that grows and shrinks a pool."""

import sys
import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from coopmsr_cli._exit import Exit
from coopmsr_cli._opening import open_store, warn_of
from coopmsr_cli._options import cluster_options, config_option, json_option, node_list
from coopmsr_cli._output import counted, format_size, print_json, print_table, progress_bar

if TYPE_CHECKING:
    from coopmsr_s3 import Problem, RebalanceReport

_Nodes = tuple[tuple[int, ...], ...]


@click.command()
@click.option(
    "--drain", type=node_list, multiple=True, metavar="N", help="Empty a node that still works."
)
@click.option(
    "--drop",
    type=node_list,
    multiple=True,
    metavar="N",
    help="Give up a lost node for good, and rebuild its shards on the rest.",
)
@click.option("--dry-run", is_flag=True, help="Change nothing, and show what would move.")
@cluster_options
@json_option
@config_option
def rebalance(drain: _Nodes, drop: _Nodes, as_json: bool, **options: Any) -> None:
    """Take in the nodes that were added to the config, and give each node its share.

    Reads and writes go on meanwhile. If it is cut short, run it again.
    """

    def notify(problem: "Problem") -> None:
        if problem.kind == "warning" or not as_json:
            warn_of(problem)

    started = time.monotonic()
    with open_store(notify) as store, progress_bar("Rebalancing", unit="stripes") as advance:
        report = store.rebalance(
            drain=sum(drain, ()), drop=sum(drop, ()), progress=advance, **options
        )
    if as_json:
        print_json(asdict(report))
    else:
        _print_shares(report)
        if options["dry_run"]:
            _print_plan(report)
        else:
            _print_work(report, time.monotonic() - started)
    sys.exit(Exit.HEALTHY if options["dry_run"] else _exit_code(report))


def _exit_code(report: "RebalanceReport") -> Exit:
    if report.unrecoverable:
        return Exit.DATA_LOST
    if not report.finished:
        return Exit.FAILED
    return Exit.DEGRADED if report.degraded else Exit.HEALTHY


def _print_shares(report: "RebalanceReport") -> None:
    rows = [
        (str(n.index), n.location, n.role, f"{n.share_before:.1%}", f"{n.share:.1%}")
        for n in report.nodes
    ]
    print_table(("Node", "Location", "Role", "Share before", "After"), rows, numeric=False)


def _print_plan(report: "RebalanceReport") -> None:
    click.echo(
        f"Would move {counted(report.places_to_move, 'place')}, about "
        f"{format_size(report.bytes_moved)}, and rebuild {report.places_to_rebuild:,}, about "
        f"{format_size(report.bytes_written)}. This was a dry run."
    )


def _print_work(report: "RebalanceReport", seconds: float) -> None:
    click.echo(
        f"Moved {counted(report.shards_moved, 'shard')} ({format_size(report.bytes_moved)}) and "
        f"rebuilt {report.shards_rebuilt:,} ({format_size(report.bytes_written)}, from "
        f"{format_size(report.bytes_read)} read) in {seconds:.1f} s."
    )
    if gone := [str(n.index) for n in report.nodes if n.role == "left" and n.location != "left"]:
        click.echo(
            f"Left the store: node {', '.join(gone)}. Add `left = true` to such a node's table in "
            "each config, and keep the table."
        )
    if report.unrecoverable:
        click.echo(f"Data is lost: {counted(report.unrecoverable, 'object')}. Run `coopmsr check`.")
    if not report.finished:
        left = (
            f"{counted(report.places_to_move, 'place')} to move, and "
            f"{report.places_to_rebuild:,} to rebuild"
            if report.places_to_move or report.places_to_rebuild
            else "a node that is being drained has no places left, and could not be emptied"
        )
        click.echo(
            f"Not finished: {left}. Mend what the warnings name, or --drop such a node, and run "
            "it again."
        )
    elif report.degraded:
        click.echo("Finished, and the store is degraded. Run `coopmsr repair`.")
    else:
        click.echo("Every node has its share.")
