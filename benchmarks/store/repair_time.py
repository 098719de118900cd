"""Repairs the same objects as `rs` and as `auto`, by shape, size and link."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import combinations, groupby, product
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import psutil

from benchmarks.machine import machine
from benchmarks.store.link import link
from benchmarks.store.rig import (
    MIB,
    new_site,
    random_file,
    require_rebuilt,
    server,
    with_replacements,
)
from coopmsr import Code
from coopmsr_s3 import Store
from coopmsr_s3._config import CodeTable
from tests.coopmsr_s3.site import S3Site

SHAPES = ((4, 3), (8, 4), (10, 4))
# For each size in MiB, enough objects for the stages of a job to overlap.
OBJECTS = {1: 64, 4: 40, 16: 12, 64: 4, 256: 2}
QUICK = r"8\+4 (4|16) MiB.*, 0 ms"


class Row(NamedTuple):
    k: int
    m: int
    mib: int
    request_cost: str | None
    is_limited: bool
    delay_ms: int

    def __str__(self) -> str:
        cost = f" at {self.request_cost}" if self.request_cost else ""
        speed = "limited" if self.is_limited else "unlimited"
        return f"{self.k}+{self.m} {self.mib} MiB{cost}, {speed}, {self.delay_ms} ms"


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    machine_busy: float
    bytes_read: int
    requests: int


Results = dict[tuple[Row, str], tuple[Run, Run]]
"""For each row and kind of loss, Reed-Solomon's run and ours."""


def grid() -> Iterator[Row]:
    for (k, m), mib in product(SHAPES, OBJECTS):
        yield from (Row(k, m, mib, None, *way) for way in product((True, False), (0, 20)))
        if (k, m, mib) == (8, 4, 16):
            yield Row(k, m, mib, "32KiB", True, 0)


def spread(code: Code, size: int, lost_count: int, count: int) -> list[tuple[int, ...]]:
    """Losses taken evenly from all that there are, ordered by what their plans cost."""

    def cost(lost: tuple[int, ...]) -> tuple[int, int]:
        plan = code.plan_repair(lost, code.shard_size(size))
        return plan.bytes_read, plan.range_count

    every = sorted(combinations(range(code.n), lost_count), key=cost)
    return [every[(2 * i + 1) * len(every) // (2 * count)] for i in range(count)]


def timed_repair(site: S3Site, endpoint: str, lost: tuple[int, ...]) -> Run:
    config = with_replacements(site, lost, endpoint)
    psutil.cpu_percent()
    start, cpu_start = time.perf_counter(), time.process_time()
    with Store(config) as store:
        report = store.repair()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    busy = psutil.cpu_percent()
    require_rebuilt(site, config, lost, report)
    return Run(seconds, cpu_seconds, busy, report.bytes_read, report.requests)


def summary(runs: Sequence[Run]) -> Run:
    return Run(*map(mean, zip(*runs, strict=True)))


def compare_on(
    rs: S3Site, ours: S3Site, endpoint: str, losses: Sequence[tuple[int, ...]], is_limited: bool
) -> tuple[Run, Run]:
    peer_runs, our_runs = [], []
    for position, lost in enumerate(losses):
        # Any loss costs Reed-Solomon k shards, and on a limited link that is all of its time.
        if not (is_limited and position):
            peer_runs.append(timed_repair(rs, endpoint, lost))
        our_runs.append(timed_repair(ours, endpoint, lost))
    return summary(peer_runs), summary(our_runs)


def describe(peer: Run, own: Run) -> str:
    return (
        f"{peer.seconds / own.seconds:4.2f} ({peer.bytes_read / own.bytes_read:.2f} by bytes; "
        f"{peer.seconds:.2f} : {own.seconds:.2f} s, CPU {peer.cpu_seconds:.2f} : "
        f"{own.cpu_seconds:.2f} s, GETs {peer.requests:.0f} : {own.requests:.0f}, "
        f"machine {own.machine_busy:.0f}% busy)"
    )


def compare(only: str, rate: float, pairs: int, scale: int, chart: Path | None) -> None:
    results: Results = {}
    print(f"Reed-Solomon's repair time over auto's. A limited link downloads {rate / 1e6:g} MB/s")
    rows = [row for row in grid() if re.search(only, str(row))]
    # A new server for each shape gives back the space of the rebuilt shards.
    for _, of_one_shape in groupby(rows, lambda row: (row.k, row.m)):
        with server() as endpoint:
            for _, alike in groupby(of_one_shape, lambda row: (row.mib, row.request_cost)):
                results |= compare_links(endpoint, list(alike), rate, pairs, scale)
    if chart:
        draw(results, rate, scale, chart)


def draw(results: Results, rate: float, scale: int, path: Path) -> None:
    """The rows of 8+4 on the limited link, with no delay."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, loss in zip(
        figure.subplots(1, 2, sharey=True), ("one lost", "mean pair"), strict=True
    ):
        rows = {mib: results.get((Row(8, 4, mib, None, True, 0), loss)) for mib in OBJECTS}
        sizes = [mib for mib in rows if rows[mib]]
        for side, (name, colour) in enumerate((("Reed-Solomon", "0.45"), ("coopmsr", "C0"))):
            times = [rows[mib][side].seconds * 1024 / (mib * scale * OBJECTS[mib]) for mib in sizes]
            axes.plot(sizes, times, "o-", color=colour, label=name)
        axes.set_xscale("log", base=2)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_title("One node lost" if loss == "one lost" else "Two nodes lost", fontsize=10)
        axes.set_xlabel("object size, MiB")
        axes.grid(color="0.9")
    first = figure.axes[0]
    first.set_ylim(bottom=0)
    first.set_ylabel("seconds for each GiB of objects")
    first.legend(frameon=False)
    figure.suptitle(f"Repair at 8+4 over {rate * 8 / 1e6:g} Mbit/s. {machine()}", fontsize=9)
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)


def compare_links(direct: str, rows: Sequence[Row], rate: float, pairs: int, scale: int) -> Results:
    results: Results = {}
    k, m, mib, cost = rows[0][:4]
    rule = {"request_cost": cost} if cost else {}
    code = CodeTable(k=k, m=m, **rule).for_size(mib * MIB)
    rs, ours = new_site(direct, k, m, "rs"), new_site(direct, k, m, **rule)
    fill([rs, ours], mib, scale * OBJECTS[mib])
    for row in rows:
        print(f"{row}: {code.construction}")
        shaped = link(direct, rate if row.is_limited else None, row.delay_ms / 1000)
        with shaped if row.is_limited or row.delay_ms else nullcontext(direct) as endpoint:
            for name, lost_count, samples in (("one lost", 1, 3), ("mean pair", 2, pairs)):
                if code.construction == "rs":  # All its losses are alike.
                    samples = 1 if row.is_limited else 2
                losses = spread(code, mib * MIB, lost_count, samples)
                results[row, name] = compare_on(rs, ours, endpoint, losses, row.is_limited)
                print(f"  {name:9} {describe(*results[row, name])}", flush=True)
    return results


def fill(sites: Sequence[S3Site], mib: int, count: int) -> None:
    with random_file(mib * MIB) as file:
        for site in sites:
            for number in range(count):
                site.store.put(file, str(number))
            site.close()
