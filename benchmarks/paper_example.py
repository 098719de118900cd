"""The paper's Example 1 at full size: (7, 4), ℓ = 3^17, one byte to a symbol.

python -m benchmarks.paper_example
"""

import random
import resource
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from coopmsr import Code, active_kernel

CODE = Code(4, 3, "paper")
SYMBOLS = CODE.subpacketization
PAIRS = {"Type II": (3, 5), "Type I": (1, 6)}


@contextmanager
def timed(operation: str) -> Iterator[None]:
    start, cpu_start = time.perf_counter(), time.process_time()
    yield
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{operation}: {seconds:.1f} s, CPU {cpu:.1f} s, peak so far {peak:.2f} GiB", flush=True)


def require(condition: bool, what: str) -> None:
    if not condition:
        sys.exit(f"wrong: {what}")


def fetch(
    shards: Sequence[bytes], reads: Mapping[int, Sequence[tuple[int, int]]]
) -> dict[int, bytes]:
    """A newcomer's millions of ranges are evenly spaced, so one strided copy takes them all."""
    data = {}
    for helper, ranges in reads.items():
        (first, length), (last, _) = ranges[0], ranges[-1]
        stride = (last - first) // max(1, len(ranges) - 1)
        view = np.ndarray((len(ranges), length), np.uint8, shards[helper], first, (stride, 1))
        data[helper] = view.tobytes()
    return data


def repair(kind: str, pair: tuple[int, int], shards: list[bytes]) -> None:
    newcomers = CODE.plan_repair(pair, SYMBOLS).newcomers
    data, messages = {}, {}

    def begin(node: int) -> None:
        data[node] = fetch(shards, newcomers[node].reads)
        messages[node] = newcomers[node].message(data[node])

    def finish(node: int) -> bytes:
        return newcomers[node].finish(data[node], messages[newcomers[node].partner])

    # A thread stands for each newcomer's machine. The CPU time is that of both.
    with timed(f"repair the {kind} pair {pair}"), ThreadPoolExecutor(2) as pool:
        list(pool.map(begin, pair))
        rebuilt = list(pool.map(finish, pair))
    require(rebuilt == [shards[node] for node in pair], f"nodes {pair}")
    read = sum(len(part) for parts in data.values() for part in parts.values())
    moved = read + sum(map(len, messages.values()))
    require(read == 2 * (CODE.n - 2) * SYMBOLS // CODE.m, "symbols read")
    require(moved == 2 * (CODE.n - 1) * SYMBOLS // CODE.m, "symbols moved")
    ranges = sum(newcomer.range_count for newcomer in newcomers.values())
    print(f"  read {read:,} = 2(n−2)ℓ/r in {ranges:,} ranges; moved {moved:,} = 2(n−1)ℓ/r")


def main() -> None:
    generator = random.Random(1)
    data = b"".join(generator.randbytes(SYMBOLS) for _ in range(CODE.k))
    print(f"{CODE}, ℓ = {SYMBOLS:,}, {len(data):,} bytes, kernel {active_kernel()}")
    with timed("encode"):
        shards = CODE.encode(data)
    with timed("decode without nodes 0, 1 and 3"):
        decoded = CODE.decode({node: shards[node] for node in (2, 4, 5, 6)}, len(data))
    require(decoded == data, "decoded data")
    del decoded, data
    for kind, pair in PAIRS.items():
        repair(kind, pair, shards)


if __name__ == "__main__":
    main()
