"""Our reconstructor beside Swift's, on a real loopback cluster at 8+4. Linux only.

    python -m benchmarks.swift_reconstructor [network] [disk] [memory] [hook]

Every rebuilt archive is compared with the original. Before each rebuild the archives are dropped
from the page cache, so the cluster's directory must be on a disk.
"""

import argparse
import contextlib
import os
import random
import re
import statistics
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from coopmsr_cli._output import format_size, print_table
from tests.coopmsr_swift.cluster import OURS, STOCK, Cluster, ec_policy, partner_device
from tests.coopmsr_swift.environment import Environment

KIB, MIB = 1 << 10, 1 << 20
TAIL = 300_001
# The first of each is rebuilt: a node of each group, a pair in a group, and pairs across groups.
ONE_LOST = [(1,), (6,), (11,)]
TWO_LOST = [(0, 2), (1, 6), (5, 10), (11, 3)]


@dataclass
class Measurement:
    """Sizes are in archives."""

    traffic: float
    requests: int
    file_reads: float
    device_reads: float
    seconds: float


@contextlib.contextmanager
def cluster_with(directory, segment_size, disk_chunk_size=64 * KIB):
    policies = {"measured": ec_policy(8, 4, segment_size=segment_size)}
    with (
        tempfile.TemporaryDirectory(dir=directory) as path,
        Cluster(path, policies, {"disk_chunk_size": disk_chunk_size}) as cluster,
    ):
        yield cluster


def store(cluster, size):
    cluster.wipe()
    generator = random.Random(0)
    chunks = (generator.randbytes(min(MIB, size - start)) for start in range(0, size, MIB))
    return cluster.put("measured/object", chunks)


def rebuild(cluster, archives, lost, module, link_rate=None):
    index, *others = lost
    archives[index].lose()
    for path in cluster.data_files():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    cluster.link.reset()
    cluster.link.bytes_per_second = link_rate

    server = psutil.Process(cluster.servers["object"].pid)
    before = server.io_counters()
    with archives[others[0]].absent() if others else contextlib.nullcontext():
        run = cluster.reconstruct(module, [partner_device(archives, index, others)])
    after = server.io_counters()

    if not archives[index].is_intact():
        raise SystemExit(f"archive {index} was not rebuilt correctly:\n{run.log}")
    size = len(archives[index].content)
    return Measurement(
        traffic=cluster.link.traffic() / size,
        requests=len(cluster.link.reads()),
        file_reads=(after.read_chars - before.read_chars) / size,
        device_reads=(after.read_bytes - before.read_bytes) / size,
        # The daemon's own figure for its pass, which leaves out starting Python.
        seconds=float(re.search(r"partitions reconstructed in ([\d.]+)s", run.log)[1]),
    )


def describe(lost):
    return f"{lost[0]}" + "".join(f", {other} also lost" for other in lost[1:])


def network(options):
    print("Traffic in archives, and median seconds (range), for 64 MiB in 1 MiB segments")
    rates = {"unlimited": None, "1 Gbit/s": 125e6, "200 Mbit/s": 25e6}
    rows = []
    with cluster_with(options.directory, MIB) as cluster:
        archives = store(cluster, 64 * MIB + TAIL)
        for lost in ONE_LOST + TWO_LOST:
            for name, rate in rates.items():
                runs = {OURS: [], STOCK: []}
                for _ in range(options.repeats):
                    for module, results in runs.items():
                        results.append(rebuild(cluster, archives, lost, module, rate))
                times = [[run.seconds for run in results] for results in runs.values()]
                rows.append(
                    [describe(lost), name]
                    + [f"{max(run.traffic for run in results):.2f}" for results in runs.values()]
                    + [str(runs[OURS][0].requests)]
                    + [f"{statistics.median(t):.2f} ({min(t):.2f}-{max(t):.2f})" for t in times]
                    + [f"{statistics.median(times[1]) / statistics.median(times[0]):.2f}"]
                )
    header = ["archive", "link", "ours", "stock", "requests", "ours, s", "stock, s", "speed-up"]
    print_table(header, rows, numeric=True)


def disk(options):
    print("Archives that the object server read from its files / from the device, for 128 MiB")
    print(f"Read-ahead of the device: {read_ahead(options.directory)}")
    rows = []
    for segment_size, chunk_size in options.settings:
        with cluster_with(options.directory, segment_size, chunk_size) as cluster:
            archives = store(cluster, 128 * MIB + TAIL)
            results = [rebuild(cluster, archives, lost, OURS) for lost in ONE_LOST]
            results.append(rebuild(cluster, archives, ONE_LOST[0], STOCK))
        rows.append(
            [format_size(segment_size), format_size(chunk_size)]
            + [f"{r.file_reads:.1f} / {r.device_reads:.1f} in {r.seconds:.2f} s" for r in results]
        )
    header = ["segment", "chunk", *(f"archive {lost[0]}" for lost in ONE_LOST), "stock"]
    print_table(header, rows, numeric=True)


def read_ahead(directory):
    device = os.stat(directory).st_dev
    block = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")
    for path in (block / "queue/read_ahead_kb", block / "../queue/read_ahead_kb"):
        if path.exists():
            return f"{path.read_text().strip()} KiB"
    return "unknown"


def memory(options):
    print("Peak resident memory of the reconstructor")
    rows = []
    with cluster_with(options.directory, MIB) as cluster:
        for size in (32 * MIB, 1024 * MIB):
            archives = store(cluster, size + TAIL)
            row = [format_size(size)]
            for module in (OURS, STOCK):
                with watching_memory(module) as samples:
                    rebuild(cluster, archives, (1,), module)
                row.append(format_size(max(samples)))
            rows.append(row)
    print_table(["object", "ours", "stock"], rows, numeric=True)


@contextlib.contextmanager
def watching_memory(module):
    samples, done = [], threading.Event()

    def watch():
        while not done.wait(0.02):
            for child in psutil.Process().children():
                with contextlib.suppress(psutil.Error):
                    if module in child.cmdline():
                        samples.append(child.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def hook(options):
    with tempfile.TemporaryDirectory(dir=options.directory) as path:
        plain, hooked = Environment(Path(path, "plain")), Environment(Path(path, "hooked"))
        hooked.coopmsr("swift", "enable").check_returncode()
        times = {plain: [], hooked: []}
        for _ in range(200):
            for environment, results in times.items():
                start = time.perf_counter()
                environment.run("pass").check_returncode()
                results.append(1000 * (time.perf_counter() - start))
    without, with_hook = map(statistics.median, times.values())
    print(f"Starting Python takes {with_hook:.1f} ms with the hook and {without:.1f} ms without")


def setting(text):
    segment_mib, chunk_kib = text.split(":")
    return int(segment_mib) * MIB, int(chunk_kib) * KIB


def main():
    parts = {part.__name__: part for part in (network, disk, memory, hook)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--directory", default=tempfile.gettempdir(), help="for the cluster")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--settings",
        nargs="+",
        type=setting,
        metavar="SEGMENT_MIB:CHUNK_KIB",
        default=[setting(text) for text in ("1:64", "1:4", "4:4", "16:8", "32:16", "32:64")],
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in options.parts or parts:
        parts[name](options)
        print(flush=True)


if __name__ == "__main__":
    main()
