"""`coopmsr explain`: its arguments, and what it prints."""

import math
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._options import shape as shape_type
from coopmsr_cli._options import size as size_type
from coopmsr_cli._output import print_json, printable

if TYPE_CHECKING:
    from coopmsr_cli._explain.picture import Picture

_PLOT_FORMATS = {".svg": "svg", ".png": "png"}
_LARGEST_STRIPE = 1 << 50


def _nodes(_context: click.Context, _parameter: click.Parameter, text: str | None) -> list[int]:
    if text is None:
        return []
    if not re.fullmatch(r"\s*\d{1,9}\s*(,\s*\d{1,9}\s*)*", text):
        raise click.BadParameter(f"{text!r} is not a list of nodes counted from 0, such as 2,5")
    return [int(node) for node in text.split(",")]


def _price(_context: click.Context, _parameter: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        price = float(text.strip().removeprefix("$"))
    except ValueError:
        price = math.nan
    if not 0 <= price <= 1e12:
        raise click.BadParameter(f"{text!r} is not a price, such as 0.02")
    return price


@click.command()
@click.argument("shape", metavar="K+M", type=shape_type)
@click.option(
    "--size",
    type=size_type,
    default="256MiB",
    show_default=True,
    help="The data in one stripe, or one Swift segment.",
)
@click.option(
    "--request-cost",
    type=size_type,
    default="256KiB",
    show_default=True,
    help="The store's request_cost: the bytes that cost as much as one GET.",
)
@click.option("--price-gb", metavar="PRICE", callback=_price, help="Price per GB downloaded.")
@click.option("--price-requests", metavar="PRICE", callback=_price, help="Price per 1,000 GETs.")
@click.option(
    "--lost", metavar="NODES", callback=_nodes, help="Draw the repair of these nodes, such as 2,5."
)
@click.option(
    "--construction",
    type=click.Choice(["auto", "paper", "cover", "compact", "mesh", "rs"]),
    default="auto",
    show_default=True,
    help="The construction to draw.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the drawing as .svg or .png.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def explain(
    shape: tuple[int, int],
    size: int,
    request_cost: int,
    price_gb: float | None,
    price_requests: float | None,
    lost: list[int],
    construction: str,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Compare the constructions for a shape such as 8+4.

    Shows what a repair reads, moves and costs, beside Reed-Solomon and the bounds. It needs no
    server and no config.
    """
    from coopmsr import Code, CoopMSRError
    from coopmsr_cli._explain.figures import Prices, compare
    from coopmsr_cli._explain.picture import picture_of, print_picture
    from coopmsr_cli._explain.table import print_comparison

    if not 0 < size <= _LARGEST_STRIPE:
        raise click.BadParameter("it must be between 1 byte and 1024TiB", param_hint="--size")
    if not lost and (plot or construction != "auto"):
        raise click.UsageError("--plot and --construction are for a drawing: add --lost, say 2,5")
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise click.BadParameter("its name must end in .svg or .png", param_hint="--plot")
    priced = price_gb is not None or price_requests is not None
    prices = Prices(price_gb or 0, price_requests or 0) if priced else None

    try:
        comparison = compare(*shape, size, request_cost, prices)
        if construction == "auto":
            construction = comparison.auto["s3"]
        picture = picture_of(Code(*shape, construction), lost, size) if lost else None
    except CoopMSRError as error:
        raise Failure(str(error), Exit.USAGE) from None
    if plot and picture:
        _save(picture, plot)

    if as_json:
        repair = picture and {
            "construction": construction,
            "readers": [asdict(reader) for reader in picture.readers],
        }
        print_json(asdict(comparison) | {"repair": repair})
        return
    print_comparison(comparison)
    if picture:
        click.echo()
        print_picture(picture)


def _save(picture: "Picture", path: Path) -> None:
    try:
        from coopmsr_cli._explain.plot import render
    except ImportError as error:
        raise Failure(f"--plot needs matplotlib ({error}): pip install 'coopmsr[plot]'") from None
    image = render(picture, _PLOT_FORMATS[path.suffix.lower()])
    try:
        path.write_bytes(image)
    except OSError as error:
        raise Failure(f"cannot write {printable(str(path))}: {error.strerror}") from None
