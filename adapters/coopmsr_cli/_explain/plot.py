"""The picture of a repair as SVG or PNG. Needs matplotlib."""

import io
from itertools import groupby

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from coopmsr_cli._explain.picture import Picture

_READERS = ("#1f6fb5", "#f0a030", "#12352b")  # distinct in grey and to the colour-blind
_UNREAD = "#e4e6ea"
_TEXT = "#24292f"
_BAR = 0.76
_MOST_DIVIDERS = 100
_STYLE = {
    "font.size": 10,
    "text.color": _TEXT,
    "axes.labelcolor": _TEXT,
    "figure.constrained_layout.h_pad": 0.14,
    "figure.constrained_layout.w_pad": 0.2,
    # The same picture gives the same file.
    "svg.hashsalt": "coopmsr",
}


def render(picture: Picture, file_format: str) -> bytes:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(8, 2.1 + 0.24 * len(picture.rows)), layout="constrained")
        axes = figure.add_subplot()
        for node, row in enumerate(picture.rows):
            _draw_row(axes, picture, node, row)
        if picture.symbols_per_cell == 1 and picture.cell_count <= _MOST_DIVIDERS:
            edges = range(1, picture.cell_count)
            axes.vlines(edges, -1, len(picture.rows), color="white", linewidth=0.6, zorder=1.5)
        _label(axes, picture)
        idle = [number for number, reader in enumerate(picture.readers) if not reader.bytes_read]
        legend = [
            Patch(color="none" if number in idle else _READERS[number], label=line)
            for number, line in enumerate(picture.legend)
        ]
        if any(None in row for row in picture.rows if row):
            legend.append(Patch(color=_UNREAD, label="Not read"))
        figure.legend(handles=legend, loc="outside lower center", frameon=False)

        file = io.BytesIO()
        metadata = {"Date": None} if file_format == "svg" else None
        figure.savefig(file, format=file_format, dpi=150, facecolor="white", metadata=metadata)
    return file.getvalue()


def _draw_row(axes: Axes, picture: Picture, node: int, row: list[int | None] | None) -> None:
    unit = picture.symbols_per_cell
    width, band = picture.cell_count * unit, (node - _BAR / 2, _BAR)
    if row is None:
        number = next(i for i, reader in enumerate(picture.readers) if node in reader.rebuilds)
        outline = {"edgecolor": _READERS[number], "linestyle": "--", "clip_on": False}
        axes.broken_barh([(0, width)], band, facecolor="none", zorder=2, **outline)  # type: ignore[arg-type]
        axes.text(width / 2, node, "lost", ha="center", va="center_baseline", fontsize=9)
        return

    bars, colours, start = [], [], 0
    for reader, run in groupby(row):
        length = len(list(run)) * unit
        bars.append((start, length))
        colours.append(_UNREAD if reader is None else _READERS[reader])
        start += length
    axes.broken_barh(bars, band, facecolors=colours, linewidth=0)


def _label(axes: Axes, picture: Picture) -> None:
    nodes = range(len(picture.rows))
    axes.set_xlim(0, picture.cell_count * picture.symbols_per_cell)
    axes.set_ylim(len(nodes) - 0.5, -0.5)
    axes.set_yticks(nodes, [f"node {node}" for node in nodes])
    axes.set_xticks([])
    axes.tick_params(length=0, pad=6)
    axes.spines[:].set_visible(False)
    axes.set_xlabel(picture.scale, fontsize=9)
    axes.set_title(picture.title, loc="left", fontsize=13, fontweight="bold", pad=24)
    axes.annotate(
        picture.summary, (0, 1), (0, 8), xycoords="axes fraction", textcoords="offset points"
    )
