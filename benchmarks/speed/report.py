"""Results as a table, and as a chart."""

from pathlib import Path

from benchmarks.speed.timing import Result

TITLES = {
    "warm": "Warm allocator",
    "default": "Default allocator (targets do not apply)",
    "avx2": "AVX2 forced, against the system's ISA-L on AVX2",
}


def _rows(results: list[Result]) -> dict[tuple[str, str], list[Result]]:
    rows: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        rows.setdefault((result.group, result.operation), []).append(result)
    return rows


def table(name: str, results: list[Result]) -> str:
    lines = [f"\n{TITLES[name]}: median ratio (quartiles), GB/s of user data"]
    for (group, operation), row in _rows(results).items():
        target = row[0].target if name != "default" else None
        lines.append(f"{group}: {operation}" + (f", target {target}" if target else ""))
        lines += [
            f"  {r.shape:>5}  {r.ratio:5.2f} ({r.spread[0]:.2f} to {r.spread[1]:.2f})"
            f"  {r.ours_gb_s:6.2f} against {r.peer_gb_s:6.2f}"
            + ("  SHORT" if target and r.ratio < target else "")
            for r in row
        ]
    return "\n".join(lines)


def chart(results: list[Result], machine: str, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = _rows([result for result in results if result.target])
    figure = Figure(figsize=(9, 1.3 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    position = {key: y for y, key in enumerate(rows)}
    for shape, marker in zip(dict.fromkeys(r.shape for r in results), "os^vDP", strict=False):
        shown = [r for r in results if r.shape == shape and r.target]
        ys = [position[r.group, r.operation] for r in shown]
        axes.scatter([r.ratio for r in shown], ys, 22, marker=marker, label=shape, zorder=3)
    targets = [row[0].target or 0 for row in rows.values()]
    axes.scatter(targets, range(len(rows)), 160, "black", marker="|", label="target", zorder=2)
    axes.set_yticks(range(len(rows)), [": ".join(key) for key in rows], fontsize=8)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_xlabel("our speed / the peer's (right is faster)")
    axes.grid(color="0.9")
    figure.legend(loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    figure.suptitle(machine, fontsize=9)
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
