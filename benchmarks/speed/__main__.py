"""Our speed as a ratio to ISA-L's and pyeclib's, measured in turn in one process.

python -m benchmarks.speed [--only REGEX] [--rounds N] [--details] [--chart FILE]
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.machine import machine
from benchmarks.speed import cases, report
from benchmarks.speed.isal import Isal
from benchmarks.speed.timing import Case, Result, measure
from coopmsr import Code, active_kernel, available_kernels

KIB, MIB = 1 << 10, 1 << 20
SHAPES = [(4, 2), (4, 3), (6, 3), (9, 3), (8, 4), (10, 4)]
# The default allocator returns large blocks to the system, so each call pays for page faults.
WARM = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "4000000000"}
PASSES = {"best": WARM, "avx2": WARM | {"COOPMSR_KERNEL": "avx2"}, "cold": {}}

Group = tuple[str, str, Callable[[], Iterator[Case]]]


def size_name(size: int) -> str:
    return f"{size // MIB} MiB" if size >= MIB else f"{size // KIB} KiB"


def groups(name: str) -> Iterator[Group]:
    isal = Isal(avx2=name == "avx2")

    def over(title: str, codes: list[Code], make: Callable[[Code], Iterator[Case]]) -> list[Group]:
        return [(title, f"{code.k}+{code.m}", partial(make, code)) for code in codes]

    for size in (MIB,) if name == "cold" else (MIB, 64 * KIB, 4 * KIB):
        for ec_type, (k, m) in product(("coop_msr", "coop_msr_mesh"), SHAPES):
            title = f"{ec_type} / pyeclib, {size_name(size)}"
            yield title, f"{k}+{m}", partial(cases.driver_cases, ec_type, k, m, size)
    if name == "cold":
        return
    codes = {each: [Code(k, m, each) for k, m in SHAPES] for each in ("rs", "mesh", "compact")}
    codes["cover"] = [Code(4, m, "cover") for m in (3, 4)]
    for each, size in [*product(("rs", "mesh", "compact"), (MIB, 64 * MIB)), ("cover", 64 * MIB)]:
        title = f"{each} / ISA-L, {size_name(size)}"
        yield from over(title, codes[each], partial(cases.buffer_cases, isal, size=size))
    title = "compact returning bytes / pyeclib, 64 MiB"
    yield from over(title, [Code(8, 4)], partial(cases.bytes_cases, size=64 * MIB))
    for size in (MIB, 64 * MIB) if name == "best" else ():
        title = f"Two threads / one, compact, {size_name(size)}"
        yield from over(title, [Code(8, 4)], partial(cases.thread_cases, isal, size=size))


def run_pass(name: str, only: str, rounds: int) -> None:
    for title, shape, make in groups(name):
        if re.search(only, f"{name} {title} {shape}"):
            for case in make():
                print(json.dumps(asdict(measure(case, title, shape, rounds))), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern such as 'avx2 coop_msr .*8.4'")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--details", action="store_true", help="add quartiles and GB/s")
    parser.add_argument("--chart", type=Path, help="draw the results to this SVG or PNG file")
    parser.add_argument("--run-pass", choices=PASSES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run_pass:
        run_pass(options.run_pass, options.only, options.rounds)
        return

    print(machine(), flush=True)
    inherited = {key: value for key, value in os.environ.items() if key not in WARM}
    results: dict[str, list[Result]] = {}
    for name, settings in PASSES.items():
        if name == "avx2" and (name not in available_kernels() or name == active_kernel()):
            continue
        # The allocator reads its settings at start-up, so each pass is a process.
        command = [sys.executable, "-m", "benchmarks.speed", "--run-pass", name, *sys.argv[1:]]
        lines = subprocess.check_output(command, env=inherited | settings, text=True).splitlines()
        if lines:
            results[name] = [Result(**json.loads(line)) for line in lines]
            print(report.table(name, results[name], options.details), flush=True)
    if options.chart:
        report.chart(results, machine(), options.chart)


if __name__ == "__main__":
    main()
