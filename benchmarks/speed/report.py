"""Results as a table, and as a chart."""

from pathlib import Path
from statistics import median

from benchmarks.speed.timing import Result

TITLES = {
    "best": "Each side's best kernel",
    "avx2": "Both sides held to AVX2",
    "cold": "Best kernels, default allocator",
}
_CHARTED = ("encode", "decode, 2 lost", "reconstruct 1", "rebuild 1")


def _rows(results: list[Result]) -> dict[tuple[str, str], list[Result]]:
    rows: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        rows.setdefault((result.group, result.operation), []).append(result)
    return rows


def table(name: str, results: list[Result], details: bool) -> str:
    lines = [f"\n{TITLES[name]}: our speed over the peer's"]
    previous = None
    for (group, operation), row in _rows(results).items():
        if group != previous:
            lines.append(f"{group:<42}" + "".join(f"{r.shape:>6}" for r in row) + "  median")
        previous = group
        ratios = "".join(f"{r.ratio:6.2f}" for r in row)
        lines.append(f"  {operation:<40}{ratios}{median(r.ratio for r in row):8.2f}")
        lines += [
            f"    {r.shape:>5}  quartiles {r.spread[0]:.2f} and {r.spread[1]:.2f};"
            f" {r.ours_gb_s:.1f} GB/s of user data against {r.peer_gb_s:.1f}"
            for r in row
            if details
        ]
    return "\n".join(lines)


def chart(passes: dict[str, list[Result]], machine: str, path: Path) -> None:
    """Each row's shapes as dots, with AVX2 just below the best kernel."""
    from matplotlib.figure import Figure

    shown = {
        name: [
            result
            for result in passes.get(name, ())
            if result.operation in _CHARTED
            and result.group.startswith(("coop_msr", "rs /", "mesh /", "compact /"))
            and result.group.endswith("MiB")
        ]
        for name in ("best", "avx2")
    }
    rows = list(_rows([*shown["best"], *shown["avx2"]]))
    figure = Figure(figsize=(9, 1.3 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for (name, results), shift, marker in zip(shown.items(), (-0.15, 0.15), "ov", strict=True):
        if not results:  # AVX2 may be the best kernel.
            continue
        ys = [rows.index((r.group, r.operation)) + shift for r in results]
        axes.scatter(
            [r.ratio for r in results], ys, 16, marker=marker, label=TITLES[name], zorder=3
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [": ".join(key) for key in rows], fontsize=8)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_xlabel("our speed / the peer's, a dot for each shape (right is faster)")
    axes.grid(color="0.9")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.suptitle(machine, fontsize=9)
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
