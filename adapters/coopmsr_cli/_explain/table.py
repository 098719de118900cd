"""The comparison of constructions as a table, and what it means in words."""

import textwrap
from collections.abc import Callable, Iterator

import click

from coopmsr_cli._explain.figures import Change, Comparison, Figures, Repair
from coopmsr_cli._output import format_size, print_table

_LOSSES = {"one_node": "one lost node", "pair": "two lost nodes"}
_Cell = Callable[[Repair], str]


def print_comparison(comparison: Comparison) -> None:
    click.echo(f"{comparison.k}+{comparison.m}, one stripe of {format_size(comparison.size)}\n")
    names = [name + "*" * (name == comparison.auto["s3"]) for name in comparison.constructions]
    print_table(["", *names, "bound"], _rows(comparison), numeric=True)
    click.echo()
    for note in _notes(comparison):
        click.echo(textwrap.fill(note, 79, subsequent_indent="  "))


def format_shards(shards: float) -> str:
    return f"{shards:.3f}".rstrip("0").rstrip(".")


def _rows(comparison: Comparison) -> Iterator[list[str]]:
    columns, bounds = comparison.constructions.values(), comparison.bounds

    def row(label: str, cell: Callable[[Figures], str], bound: float | None = None) -> list[str]:
        return [label, *map(cell, columns), "" if bound is None else format_shards(bound)]

    def section(loss: str, *lines: tuple[str, _Cell, float | None]) -> Iterator[list[str]]:
        rs = getattr(comparison.constructions["rs"], loss)
        rows = [*lines, ("bytes read, against rs", lambda r: _share(r, rs), None)]
        if comparison.cheapest:
            rows.append(("cost per TB rebuilt", lambda r: f"{r.cost_per_tb:,.2f}", None))
        yield row(_LOSSES[loss].capitalize(), lambda _: "")
        for label, cell, bound in rows:
            cells = [cell(getattr(figures, loss)) for figures in columns]
            yield [f"  {label}", *cells, "" if bound is None else format_shards(bound)]

    yield row("Symbols per shard", lambda f: _count(f.subpacketization))
    yield row("Symbol size", lambda f: format_size(f.symbol_size))
    yield row("Padding", lambda f: f"{f.padding:,.1%}")
    yield from section(
        "one_node",
        ("shards read", lambda r: format_shards(r.shards_read.mean), bounds.one_node_read),
        ("GETs, mean", lambda r: _count(r.requests.mean), None),
        ("GETs, worst", lambda r: _count(r.requests.worst), None),
    )
    if comparison.m > 1:
        yield from section(
            "pair",
            ("shards read, mean", lambda r: format_shards(r.shards_read.mean), bounds.pair_read),
            ("shards read, worst", lambda r: format_shards(r.shards_read.worst), bounds.pair_read),
            ("traffic, mean", lambda r: format_shards(r.shards_moved.mean), bounds.pair_moved),
            ("traffic, worst", lambda r: format_shards(r.shards_moved.worst), bounds.pair_moved),
            ("GETs, mean", lambda r: _count(r.requests.mean), None),
            ("GETs, worst", lambda r: _count(r.requests.worst), None),
        )


def _count(count: float) -> str:
    return f"{count:,.0f}" if count < 10**7 else f"{count / 10**6:,.0f}M"


def _share(repair: Repair, rs: Repair) -> str:
    return f"{repair.bytes_read / rs.bytes_read:,.0%}"


def _notes(comparison: Comparison) -> Iterator[str]:
    auto, changes = comparison.auto, comparison.auto_changes
    yield (
        f"* auto picks {auto['s3']} for the S3 store. With a request_cost of "
        f"{format_size(comparison.request_cost)}, it takes {_ladder(changes['s3'])}."
    )
    yield (
        f"For a Swift or pyeclib segment of this size, coop_msr picks {auto['pyeclib']}. "
        f"It takes {_ladder(changes['pyeclib'])}."
    )
    if comparison.m > 1:
        yield (
            "rs is Reed-Solomon. Traffic is in shards: the reads, plus what the two newcomers "
            f"send each other. Two independent Reed-Solomon repairs move {2 * comparison.k}."
        )
    if "mesh" in comparison.constructions:
        yield (
            "The two newcomers of a mesh pair need a few of the same symbols. Shards read and "
            "GETs count those once, as for one process, and traffic counts them twice."
        )
    yield from _where_nothing_is_gained(comparison)
    for name, figures in comparison.constructions.items():
        if figures.pair and figures.pair.sampled:
            yield f"For two nodes, {name} was planned for {figures.pair.sampled} random pairs."
    for reason in comparison.unavailable.values():
        yield reason.partition(". Use ")[0] + "."  # the table already shows what to use
    if comparison.cheapest:
        winners = (f"{name} for {_LOSSES[loss]}" for loss, name in comparison.cheapest.items())
        yield f"Cheapest at these prices, counting downloads and GETs: {', '.join(winners)}."


def _ladder(changes: list[Change]) -> str:
    first, *later = changes
    steps = [f"{change.construction} from {format_size(change.size)}" for change in later]
    return ", then ".join([first.construction, *steps]) + " at every size" * (not later)


def _where_nothing_is_gained(comparison: Comparison) -> Iterator[str]:
    if comparison.m == 1 or comparison.k == 1:
        shape = "one parity node" if comparison.m == 1 else "one data node"
        yield f"Nothing is gained: with {shape}, no code reads less than Reed-Solomon."
        return
    losses = dict(_LOSSES)
    if comparison.bounds.pair_read == comparison.k:
        shape = "two parity nodes" if comparison.m == 2 else "two data nodes"
        yield f"No reading is saved for {losses.pop('pair')}: with {shape}, the bound is k shards."

    def cost(repair: Repair) -> float:
        return repair.bytes_read + comparison.request_cost * repair.requests.mean

    rs = comparison.constructions["rs"]
    for name, figures in comparison.constructions.items():
        repairs = {words: (getattr(figures, at), getattr(rs, at)) for at, words in losses.items()}
        useless = [w for w, (ours, peer) in repairs.items() if ours.bytes_read >= peer.bytes_read]
        dear = [w for w, (ours, peer) in repairs.items() if cost(ours) > cost(peer)]
        if name != "rs" and useless:
            yield (
                f"{name} gains nothing for {' or '.join(useless)} at this size: with its padding "
                "it reads at least as much as rs."
            )
        elif dear:
            yield (
                f"{name} has symbols of {format_size(figures.symbol_size)}: on S3, expect its "
                f"GETs for {' or '.join(dear)} to cost more than the bytes that it saves."
            )
