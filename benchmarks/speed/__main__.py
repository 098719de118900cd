"""Our speed as a ratio to ISA-L's and pyeclib's, measured in turn in one process.

python -m benchmarks.speed [--only REGEX] [--rounds N] [--chart FILE]
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path

from benchmarks.speed import cases, report
from benchmarks.speed.isal import Isal
from benchmarks.speed.timing import Case, Result, measure
from coopmsr import Code, active_kernel, available_kernels

KIB, MIB = 1 << 10, 1 << 20
SHAPES = [(4, 2), (4, 3), (6, 3), (8, 4), (10, 4)]
# The default allocator returns large blocks to the system, so each call pays for page faults.
WARM = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "4000000000"}
PASSES = {"warm": WARM, "default": {}, "avx2": WARM | {"COOPMSR_KERNEL": "avx2"}}

Group = tuple[str, str, Callable[[], Iterator[Case]]]


def size_name(size: int) -> str:
    return f"{size // MIB} MiB" if size >= MIB else f"{size // KIB} KiB"


def groups(name: str) -> Iterator[Group]:
    def over(
        title: str, codes: list[Code], make: Callable[..., Iterator[Case]], *rest: object
    ) -> Iterator[Group]:
        return ((title, f"{c.k}+{c.m}", partial(make, c, *rest)) for c in codes)

    compact, cover = [Code(k, m) for k, m in SHAPES], [Code(4, m, "cover") for m in (3, 4)]
    isal = Isal(system_avx2=name == "avx2")
    if name != "avx2":
        for size, target in ((MIB, 1.0), (64 * KIB, 0.7), (4 * KIB, 0.7)):
            for k, m in SHAPES:
                title = f"Driver / pyeclib, {size_name(size)}"
                yield title, f"{k}+{m}", partial(cases.driver_cases, k, m, size, target)
        for code in (Code(8, 4), cover[0]):
            title = f"{code.construction} returning bytes / pyeclib, 64 MiB"
            yield from over(title, [code], cases.bytes_cases, 64 * MIB)
    for codes, size, target in (
        (compact, MIB, 0.6),
        (compact, 64 * MIB, 0.6),
        (cover, 64 * MIB, 0.5),
    ):
        title = f"{codes[0].construction} / ISA-L, {size_name(size)}"
        yield from over(title, codes, partial(cases.buffer_cases, isal), size, target)
        if size > MIB:
            yield from over(title, codes, partial(cases.rebuild_cases, isal), size)
    for size in (MIB, 64 * MIB) if name == "warm" else ():
        title = f"Two threads / one, compact, {size_name(size)}"
        yield from over(title, compact, partial(cases.thread_cases, isal), size)


def run_pass(name: str, only: str, rounds: int) -> None:
    for title, shape, make in groups(name):
        if re.search(only, f"{name} {title} {shape}"):
            for case in make():
                print(json.dumps(asdict(measure(case, title, shape, rounds))), flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = model[1] if model else platform.machine()
    return f"{cpu}, {os.cpu_count()} cores; kernel {active_kernel()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern such as 'warm Driver.*8.4'")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--chart", type=Path, help="draw the warm pass to this SVG or PNG file")
    parser.add_argument("--run-pass", choices=PASSES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run_pass:
        run_pass(options.run_pass, options.only, options.rounds)
        return

    print(machine(), flush=True)
    inherited = {key: value for key, value in os.environ.items() if key not in WARM}
    for name, settings in PASSES.items():
        if name == "avx2" and name not in available_kernels():
            continue
        # The allocator reads its settings at start-up, so each pass is a process.
        command = [sys.executable, "-m", "benchmarks.speed", "--run-pass", name, *sys.argv[1:]]
        lines = subprocess.check_output(command, env=inherited | settings, text=True).splitlines()
        if results := [Result(**json.loads(line)) for line in lines]:
            print(report.table(name, results), flush=True)
            if options.chart and name == "warm":
                report.chart(results, machine(), options.chart)


if __name__ == "__main__":
    main()
