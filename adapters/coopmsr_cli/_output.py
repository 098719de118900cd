"""Text, tables, JSON and progress. Reports go to standard output, the rest to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import click


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey or hide, such as ESC."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def warn(message: str) -> None:
    # Looked up now, since a progress display replaces sys.stderr to keep its line below ours.
    if sys.stderr:
        with suppress(OSError):  # A log that is full must not stop a repair.
            print(f"Warning: {printable(message)}", file=sys.stderr, flush=True)


def flush_output() -> None:
    if sys.stdout:
        sys.stdout.flush()


def print_json(report: object) -> None:
    click.echo(json.dumps(report))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, numeric: bool) -> None:
    """Print aligned columns, which are never wrapped or cut. `numeric` aligns them right."""
    lines = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = [
            cell.rjust(width) if numeric and column else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        click.secho("  ".join(cells).rstrip(), bold=number == 0)


@contextmanager
def progress_bar(
    label: str, total: int | None = None, *, unit: str = "bytes"
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a display, which exists only on a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda amount: None
        return

    from rich import progress
    from rich.console import Console

    amounts = (
        [progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn()]
        if unit == "bytes"
        else [progress.TextColumn(f"{{task.completed:,.0f}} {unit}")]
    )
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *amounts,
        progress.TimeElapsedColumn(),
        console=Console(file=sys.stderr, highlight=False),
        transient=True,
        redirect_stdout=False,
    ) as display:
        task = display.add_task(label, total=total)
        yield lambda amount: display.advance(task, amount)
