"""Our reconstructor beside Swift's, on a real loopback cluster at 8+4. Linux only.

    python -m benchmarks.swift_reconstructor [network] [nodes] [stalls] [policies] [memory] [hook]

Every rebuilt archive is compared with the original. Before each rebuild the archives are dropped
from the page cache, so the cluster's directory must be on a disk.
"""

import argparse
import contextlib
import itertools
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
from tests.coopmsr_swift.cluster import (
    DEVICES,
    OURS,
    STOCK,
    Cluster,
    ec_policy,
    lose,
    partner_device,
    wait_for,
)
from tests.coopmsr_swift.environment import Environment
from tests.coopmsr_swift.replication_link import Fault

KIB, MIB = 1 << 10, 1 << 20
TAIL = 300_001
OUR_TYPES = ["coop_msr", "coop_msr_mesh"]
DEFAULT_TIMEOUTS = {"conn_timeout": 0.5, "node_timeout": 10}
ISA_L = "isa_l_rs_cauchy"
RATES = {"200 Mbit/s": 25e6, "1 Gbit/s": 125e6, "unlimited": None}


@dataclass(frozen=True)
class Loss:
    """The archives to rebuild, and one more that can be neither read nor rebuilt."""

    lost: tuple[int, ...]
    unmounted: int | None = None

    def __str__(self):
        other = "" if self.unmounted is None else f", with {self.unmounted} unmounted"
        return " and ".join(map(str, self.lost)) + other


# For compact: a node of each group, a pair in a group, and pairs across groups. For mesh: slots of
# two and of three nodes, and a pair in one slot, which saves the least.
ONE_LOST = [Loss((1,)), Loss((6,)), Loss((11,))]
PAIRS = [Loss(pair) for pair in [(0, 2), (1, 6), (5, 10), (0, 3)]]
UNMOUNTED = [Loss((0,), 2), Loss((1,), 6)]


@dataclass
class Measurement:
    """Sizes are in archives."""

    traffic: float
    requests: int
    device_reads: float
    seconds: float


@contextlib.contextmanager
def cluster_with(options, policies):
    """`policies` are pairs of an ec_type and a segment size."""
    named = {name_of(*each): ec_policy(8, 4, *each) for each in policies}
    with (
        tempfile.TemporaryDirectory(dir=options.directory) as path,
        Cluster(path, named) as cluster,
    ):
        yield cluster


def name_of(ec_type, segment_size=MIB):
    return f"{ec_type.replace('_', '-')}-{segment_size}"


def store(cluster, policy, size):
    cluster.wipe()
    generator = random.Random(0)
    chunks = (generator.randbytes(min(MIB, size - start)) for start in range(0, size, MIB))
    return cluster.put(f"{policy}/object", chunks)


def drop_from_cache(cluster):
    for path in cluster.data_files():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def rebuild(cluster, archives, loss, module, link_rate=None, unfiltered=()):
    """Run one partner of each lost archive."""
    for index in loss.lost:
        archives[index].lose()
    drop_from_cache(cluster)
    cluster.link.reset()
    cluster.link.bytes_per_second = link_rate
    cluster.link.unfiltered = unfiltered
    gone = {*loss.lost, loss.unmounted}
    partners = [partner_device(archives, index, gone - {index}) for index in loss.lost]

    servers = [psutil.Process(cluster.servers[name].pid) for name in ("object", "unfiltered")]
    before = sum(server.io_counters().read_bytes for server in servers)
    with contextlib.ExitStack() as stack:
        if loss.unmounted is not None:
            stack.enter_context(archives[loss.unmounted].unmounted())
        run = cluster.reconstruct(module, partners, **DEFAULT_TIMEOUTS)
    after = sum(server.io_counters().read_bytes for server in servers)

    if not all(archives[index].is_intact() for index in loss.lost):
        raise SystemExit(f"archive {loss} was not rebuilt correctly:\n{run.log}")
    size = len(archives[0].content)
    return Measurement(
        traffic=cluster.link.total_traffic() / size,
        requests=len(cluster.link.reads()),
        device_reads=(after - before) / size,
        seconds=seconds_of(run),
    )


def seconds_of(run):
    """The daemon's own figure for its pass, which leaves out starting Python."""
    return float(re.search(r"partitions reconstructed in ([\d.]+)s", run.log)[1])


def beside_stock(options, cluster, archives, loss, rate):
    """Our measurements and the stock reconstructor's, taken in turn."""
    unfiltered = DEVICES if options.no_filter else ()
    runs = [
        [rebuild(cluster, archives, loss, module, rate, unfiltered) for module in (OURS, STOCK)]
        for _ in range(options.repeats)
    ]
    return list(zip(*runs, strict=True))


def median(runs, figure):
    return statistics.median(getattr(run, figure) for run in runs)


def compare(options, losses, rates):
    print(f"{options.size} MiB in 1 MiB segments. Medians; sizes in archives; ours / stock")
    print(f"Read-ahead of the device: {read_ahead(options.directory)}")
    with cluster_with(options, [(ec_type, MIB) for ec_type in options.types]) as cluster:
        for ec_type in options.types:
            archives = store(cluster, name_of(ec_type), options.size * MIB + TAIL)
            rows = []
            for loss in losses:
                for link in rates:
                    ours, stock = both = beside_stock(options, cluster, archives, loss, RATES[link])
                    rows.append(
                        [str(loss), link, str(max(run.requests for run in ours))]
                        + [
                            " / ".join(f"{median(runs, figure):.2f}" for runs in both)
                            for figure in ("traffic", "device_reads", "seconds")
                        ]
                        + [f"{median(stock, 'seconds') / median(ours, 'seconds'):.2f}"]
                    )
            header = [ec_type, "link", "GET+HEAD", "traffic", "from devices", "seconds", "speed-up"]
            print_table(header, rows, numeric=True)


def network(options):
    compare(options, ONE_LOST + ([] if options.one_lost else PAIRS + UNMOUNTED), options.links)


def nodes(options):
    compare(options, [Loss((index,)) for index in range(12)], options.links[:1])


def stalls(options):
    """A partner of archive 1 rebuilds four objects, with Swift's default timeouts."""
    print(f"Four objects of {options.size} MiB. Medians; ours / stock")
    hang = Fault(after=0, hang=True)
    cases = {
        "no fault": ((1,), None, lambda: None),
        "a helper never answers a GET": ((1,), "GET", lambda: hang),
        "a helper answers each GET 0.4 s late": ((1,), "GET", lambda: time.sleep(0.4)),
        "a second node never answers a PUT": ((1, 3), "PUT", lambda: hang),
    }
    rows = []
    with cluster_with(options, [(options.types[0], MIB)]) as cluster:
        data = random.Random(0).randbytes(options.size * MIB + TAIL)
        stored = cluster.put_in_one_partition(name_of(options.types[0]), [data] * 4)
        for (name, case), link in itertools.product(cases.items(), options.links):
            runs = [
                [stalled(cluster, stored, *case, module, RATES[link]) for module in (OURS, STOCK)]
                for _ in range(options.repeats)
            ]
            ours, stock = map(statistics.median, zip(*runs, strict=True))
            rows.append([name, link, f"{ours:.2f} / {stock:.2f}", f"{stock / ours:.2f}"])
    print_table([options.types[0], "link", "seconds", "speed-up"], rows, numeric=True)


def stalled(cluster, stored, lost, method, fault, module, link_rate):
    """The seconds of a pass in which the disk of archive 3 meets `fault` on each `method`."""
    archives = stored[0]
    partner, *others = lose(archives, *lost)
    drop_from_cache(cluster)
    cluster.link.reset()
    cluster.link.bytes_per_second = link_rate
    cluster.link.fault = lambda e: (e.method, e.device) == (method, archives[3].device) and fault()
    run = cluster.reconstruct(module, [partner], **DEFAULT_TIMEOUTS)
    if not all(each[1].is_intact() for each in stored):
        raise SystemExit(f"archive 1 was not rebuilt correctly:\n{run.log}")
    if others:
        cluster.link.reset()
        cluster.reconstruct(module, others)
    return seconds_of(run)


def policies(options):
    """What a client sees, and what a rebuild takes, for each choice that an operator has."""
    print(
        f"{options.size} MiB, and medians. Each speed is followed by its ratio to the first row's"
    )
    choices = [(ISA_L, MIB)]
    choices += [(ec_type, size * MIB) for ec_type in options.types for size in options.segments]
    data = random.Random(0).randbytes(options.size * MIB + TAIL)
    rounds = {choice: [] for choice in choices}
    with cluster_with(options, choices) as cluster:
        for _ in range(3 * options.repeats):
            for choice, results in rounds.items():
                results.append(client_seconds(cluster, name_of(*choice), data))
        rebuilds = {}
        for choice in choices:
            archives = store(cluster, name_of(*choice), len(data))
            module = STOCK if choice[0] == ISA_L else OURS
            rebuilds[choice] = [rebuild(cluster, archives, loss, module) for loss in ONE_LOST]

    rows = []
    for (ec_type, size), results in rounds.items():
        row = [ec_type, format_size(size)]
        for column, amount in enumerate([len(data) / 1e6, len(data) / 1e6, 1, 1]):
            times = [each[column] for each in results]
            peers = [each[column] for each in rounds[ISA_L, MIB]]
            ratio = statistics.median(peer / own for peer, own in zip(peers, times, strict=True))
            row.append(f"{amount / statistics.median(times):.0f} ({ratio:.2f})")
        for figure in ("device_reads", "seconds"):
            row.append(
                f"{statistics.mean(getattr(r, figure) for r in rebuilds[ec_type, size]):.2f}"
            )
        rows.append(row)
    header = ["ec_type", "segment", "PUT, MB/s", "GET, MB/s", "4 KiB ranges/s", "4 KiB PUTs/s"]
    print_table([*header, "rebuild: from devices", "seconds"], rows, numeric=True)


def client_seconds(cluster, policy, data):
    """For a PUT, a GET from the disks, a small ranged GET and a small PUT, through the proxy."""

    def timed(expected, *request):
        start = time.perf_counter()
        answer = cluster.request(*request)
        seconds = time.perf_counter() - start
        if answer != expected:
            raise SystemExit(f"{request[0]} in {policy} gave status {answer[0]}, or other bytes")
        return seconds

    cluster.wipe()
    path = f"{policy}/object"
    put = timed((201, b""), "PUT", path, data)
    wait_for(lambda: len(cluster.data_files("*#d.data")) == 12, "commits")
    drop_from_cache(cluster)
    get = timed((200, data), "GET", path)
    ranged = statistics.median(
        timed((206, data[at : at + 4096]), "GET", path, None, {"Range": f"bytes={at}-{at + 4095}"})
        for at in random.Random(0).sample(range(len(data) - 4096), 5)
    )
    small = statistics.median(timed((201, b""), "PUT", f"{path}{n}", data[:4096]) for n in range(5))
    wait_for(lambda: len(cluster.data_files("*#d.data")) == 6 * 12, "commits")
    return put, get, ranged, small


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
    with cluster_with(options, [(options.types[0], MIB)]) as cluster:
        for size in (32 * MIB, 1024 * MIB):
            archives = store(cluster, name_of(options.types[0]), size + TAIL)
            row = [format_size(size)]
            for module in (OURS, STOCK):
                with watching_memory(module) as samples:
                    rebuild(cluster, archives, ONE_LOST[0], module)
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


def main():
    parts = {part.__name__: part for part in (network, nodes, stalls, policies, memory, hook)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--directory", default=tempfile.gettempdir(), help="for the cluster")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--size", type=int, default=64, help="of the object, in MiB")
    parser.add_argument("--types", nargs="+", default=OUR_TYPES, metavar="EC_TYPE")
    parser.add_argument("--links", nargs="+", choices=RATES, default=list(RATES))
    parser.add_argument("--segments", nargs="+", type=int, default=[1, 4, 32], metavar="MIB")
    parser.add_argument("--one-lost", action="store_true", help="leave out the other losses")
    parser.add_argument("--no-filter", action="store_true", help="as before the servers have it")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in options.parts or parts:
        parts[name](options)
        print(flush=True)


if __name__ == "__main__":
    main()
