"""Who reads which symbols of which helper in one repair, and that picture in a terminal."""

import math
import shutil
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, islice

import click

from coopmsr import Code, Newcomer, RepairPlan
from coopmsr_cli._explain.table import format_shards
from coopmsr_cli._output import counted

_MOST_CELLS = 256
_EXCERPT_CELLS = 64
_COLOURS = ("blue", "yellow", "green")
BOTH = 2
"""In place of a reader's number, for a symbol that both newcomers read."""


@dataclass(frozen=True)
class Reader:
    """A newcomer, or the one process that rebuilds any other number of nodes."""

    rebuilds: tuple[int, ...]
    bytes_read: int
    requests: int
    bytes_sent: int


@dataclass(frozen=True)
class Picture:
    title: str
    summary: str
    scale: str
    readers: list[Reader]
    legend: list[str]
    rows: list[list[int | None] | None]
    """For each node, the reader of each cell or None; or None for a lost node."""
    cell_count: int
    symbols_per_cell: int


def picture_of(code: Code, lost: Sequence[int], size: int) -> Picture:
    plan = code.plan_repair(lost, code.shard_size(size))
    sources: list[Newcomer | RepairPlan] = [*plan.newcomers.values()] or [plan]
    readers = [
        Reader((source.node,), source.bytes_read, source.range_count, source.message_size)
        if isinstance(source, Newcomer)
        else Reader(plan.lost, source.bytes_read, source.range_count, 0)
        for source in sources
    ]

    # A shard may have millions of ranges, but no more than this many can be drawn.
    symbol_size = plan.shard_size // code.subpacketization
    runs = [
        (number, helper, offset // symbol_size, length // symbol_size)
        for number, source in enumerate(sources)
        for helper, ranges in source.reads.items()
        for offset, length in islice(ranges, _MOST_CELLS)
    ]
    unit = 1
    if code.subpacketization > _EXCERPT_CELLS:
        unit = math.gcd(code.subpacketization, *(edge for run in runs for edge in run[2:]))
    cell_count = code.subpacketization // unit
    if cell_count > _MOST_CELLS:
        cell_count = _EXCERPT_CELLS

    cells: list[list[int | None]] = [[None] * cell_count for _ in range(code.n)]
    for number, helper, start, length in runs:
        for cell in range(start // unit, min((start + length) // unit, cell_count)):
            cells[helper][cell] = number if cells[helper][cell] is None else BOTH
    read = plan.bytes_read / plan.shard_size
    legend = [_describe(reader, plan) for reader in readers]
    if overlap := sum(reader.bytes_read for reader in readers) - plan.bytes_read:
        legend.append(
            f"Both need {_shards(overlap / plan.shard_size)}, which one process reads once"
        )
    return Picture(
        title=f"{code.k}+{code.m} {code.construction}: repairing {_nodes(plan.lost)}",
        summary=f"Reads {_shards(read)}, where Reed-Solomon reads {code.k}.",
        scale=_scale(code.subpacketization, cell_count, unit),
        readers=readers,
        legend=legend,
        rows=[None if node in plan.lost else row for node, row in enumerate(cells)],
        cell_count=cell_count,
        symbols_per_cell=unit,
    )


def print_picture(picture: Picture) -> None:
    marks, unread = ("█▒▓", "·") if _can_print("█▒▓·") else ("#o+", ".")
    labels = [f"node {node}" for node in range(len(picture.rows))]
    margin = len(labels[-1]) + 2
    room = max(shutil.get_terminal_size().columns - margin, 16)
    stretch = max(1, min(room, 64) // picture.cell_count)
    # Cutting at a divisor keeps the pattern aligned from one block to the next.
    per_line = next((w for w in range(room, 15, -1) if picture.cell_count % w == 0), room)

    def paint(reader: int | None, width: int) -> str:
        if reader is None:
            return click.style(unread * width, dim=True)
        return click.style(marks[reader] * width, fg=_COLOURS[reader])

    click.secho(picture.title, bold=True)
    click.echo(textwrap.fill(f"{picture.summary} {picture.scale}.", 79))

    def block(first: int) -> list[list[int | None]]:
        return [(row or [])[first : first + per_line] for row in picture.rows]

    for rows, group in groupby(range(0, picture.cell_count, per_line), key=block):
        click.echo()
        if per_line < picture.cell_count:
            click.echo(" " * margin + _span(picture, list(group), per_line))
        for label, row in zip(labels, rows, strict=True):
            drawn = "".join(paint(reader, len(list(run)) * stretch) for reader, run in groupby(row))
            click.echo(label.ljust(margin) + (drawn or "lost"))
    click.echo()
    for number, line in enumerate(picture.legend):
        click.echo(f"{paint(number, 2)} {line}")


def _span(picture: Picture, starts: list[int], cells: int) -> str:
    first = starts[0] * picture.symbols_per_cell
    stop = min(starts[-1] + cells, picture.cell_count) * picture.symbols_per_cell
    repeats = f": this pattern, {len(starts)} times" if len(starts) > 1 else ""
    return f"symbols {first:,} to {stop - 1:,}{repeats}"


def _can_print(text: str) -> bool:
    try:
        text.encode(sys.stdout.encoding or "ascii")
    except UnicodeEncodeError:
        return False
    return True


def _describe(reader: Reader, plan: RepairPlan) -> str:
    who = f"Newcomer {reader.rebuilds[0]}" if len(reader.rebuilds) == 1 else "One process"
    if not reader.bytes_read:
        return f"{who} reads nothing, and is sent its shard"
    read = _shards(reader.bytes_read / plan.shard_size)
    text = f"{who} reads {read} in {counted(reader.requests, 'GET')}"
    if reader.bytes_sent:
        (partner,) = set(plan.lost) - set(reader.rebuilds)
        text += f", and sends {_shards(reader.bytes_sent / plan.shard_size)} to node {partner}"
    return text


def _scale(symbols: int, cell_count: int, unit: int) -> str:
    if symbols == 1:
        return "Each row is a shard"
    shown = f"a shard of {symbols:,} symbols"
    if cell_count * unit < symbols:
        shown = f"the first {cell_count * unit:,} of a shard's {symbols:,} symbols"
    return f"Each row is {shown}"


def _nodes(nodes: Sequence[int]) -> str:
    *others, last = nodes
    return f"nodes {', '.join(map(str, others))} and {last}" if others else f"node {last}"


def _shards(count: float) -> str:
    return f"{format_shards(count)} shard{'s' if count > 1 else ''}"
