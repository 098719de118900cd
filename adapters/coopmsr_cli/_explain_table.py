"""The comparison of constructions as a table, and what it means in words."""

import textwrap
from collections.abc import Callable, Iterator

import click

from coopmsr_cli._explain_figures import S3_MIN_SYMBOL, Comparison, Figures, Repair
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

    yield row("Symbols per shard", lambda f: f"{f.subpacketization:,}")
    yield row("Symbol size", lambda f: format_size(f.symbol_size))
    yield row("Padding", lambda f: f"{f.padding:,.1%}")
    yield from section(
        "one_node",
        ("shards read", lambda r: format_shards(r.shards_read.mean), bounds.one_node_read),
        ("GETs, mean", lambda r: f"{r.requests.mean:,.0f}", None),
        ("GETs, worst", lambda r: f"{r.requests.worst:,.0f}", None),
    )
    if comparison.m > 1:
        yield from section(
            "pair",
            ("shards read, mean", lambda r: format_shards(r.shards_read.mean), bounds.pair_read),
            ("shards read, worst", lambda r: format_shards(r.shards_read.worst), bounds.pair_read),
            ("traffic, mean", lambda r: format_shards(r.shards_moved.mean), bounds.pair_moved),
            ("traffic, worst", lambda r: format_shards(r.shards_moved.worst), bounds.pair_moved),
            ("GETs, mean", lambda r: f"{r.requests.mean:,.0f}", None),
            ("GETs, worst", lambda r: f"{r.requests.worst:,.0f}", None),
        )


def _share(repair: Repair, rs: Repair) -> str:
    return f"{repair.bytes_read / rs.bytes_read:,.0%}"


def _notes(comparison: Comparison) -> Iterator[str]:
    auto = comparison.auto
    yield (
        f"* auto picks {auto['s3']} for the S3 store (symbols of at least "
        f"{format_size(S3_MIN_SYMBOL)}, else rs), and {auto['pyeclib']} for a Swift or pyeclib "
        "segment of this size."
    )
    if comparison.m > 1:
        yield (
            "rs is Reed-Solomon. Traffic is in shards: the reads, plus what the two newcomers "
            f"send each other. Two independent Reed-Solomon repairs move {2 * comparison.k}."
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


def _where_nothing_is_gained(comparison: Comparison) -> Iterator[str]:
    if comparison.m == 1 or comparison.k == 1:
        shape = "one parity node" if comparison.m == 1 else "one data node"
        yield f"Nothing is gained: with {shape}, no code reads less than Reed-Solomon."
        return
    losses = dict(_LOSSES)
    if comparison.bounds.pair_read == comparison.k:
        shape = "two parity nodes" if comparison.m == 2 else "two data nodes"
        yield f"No reading is saved for {losses.pop('pair')}: with {shape}, the bound is k shards."

    rs = comparison.constructions["rs"]
    for name, figures in comparison.constructions.items():
        useless = [
            words
            for loss, words in losses.items()
            if getattr(figures, loss).bytes_read >= getattr(rs, loss).bytes_read
        ]
        if name != "rs" and useless:
            yield (
                f"{name} gains nothing for {' or '.join(useless)} at this size: with its padding "
                "it reads at least as much as rs."
            )
        elif name != "rs" and figures.symbol_size < S3_MIN_SYMBOL:
            yield (
                f"{name} has symbols of {format_size(figures.symbol_size)}: on S3, expect its "
                "GETs to cost more than the bytes that it saves."
            )
