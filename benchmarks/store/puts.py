"""Large puts on S3 nodes at 8+4: their CPU time, and how much of a limited link they use."""

import hashlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from statistics import median

from benchmarks.store.access import seconds
from benchmarks.store.link import link
from benchmarks.store.rig import MIB, new_site, random_file, server
from coopmsr_cli._output import print_table

SIZE, ROUNDS = 256 * MIB, 5
STRIPE, STRIPES, LINK_ROUNDS = 64 * MIB, 8, 3


def costs(rate: float) -> None:
    rows = []
    for name in ("minio", "seaweedfs"):  # The first verifies a CRC, and the second does not.
        with server(name) as endpoint:
            rows.append([name, *(f"{ratio:.2f}" for ratio in cpu_over_md5(endpoint))])
    print("CPU of Store.put for 256 MiB, over that of one MD5 of it. The target is 2.5")
    print_table(["", "A Store's first", "Later"], rows, numeric=True)
    with server("minio") as endpoint:
        ours, bare = shares_of_link(endpoint, rate)
    print(f"A put of {STRIPES} stripes uses {ours:.2f} of {rate / 1e6:g} MB/s. The target is 0.9")
    print(f"Bare uploads of as many bytes, with no pause, use {bare:.2f}")


def cpu_over_md5(endpoint: str) -> tuple[float, float]:
    with random_file(SIZE) as path, closing(new_site(endpoint, 8, 4)) as site:
        data, ratios = path.read_bytes(), []
        site.direct().put(path, "warm")  # What a process does only once is not a put's cost.
        for turn in range(1 + ROUNDS):
            put = _cpu_seconds(partial(site.store.put, path, str(turn)))
            ratios.append(put / _cpu_seconds(partial(hashlib.md5, data)))
        _require_whole(site.store.stat(str(ROUNDS)).etag, data)
    return ratios[0], median(ratios[1:])


def shares_of_link(endpoint: str, rate: float) -> tuple[float, float]:
    with (
        random_file(STRIPES * STRIPE) as path,
        closing(new_site(endpoint, 8, 4, stripe_size=STRIPE)) as site,
        link(endpoint, None, 0, upload_rate=rate) as limited,
    ):
        store = site.open(site.config(limited))
        store.init()
        taken = [seconds(partial(store.put, path, str(turn))) for turn in range(LINK_ROUNDS)]
        _require_whole(store.stat("0").etag, path.read_bytes())
        shard = bytes(STRIPES * STRIPE // site.k)
        with ThreadPoolExecutor(site.n) as threads:
            bare = seconds(
                lambda: list(threads.map(lambda n: n.write("bare", shard), store._nodes))
            )
    least = len(shard) * site.n / rate
    return least / median(taken), least / bare


def _cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def _require_whole(etag: str | None, data: bytes) -> None:
    if etag != hashlib.md5(data).hexdigest():
        raise SystemExit("the put stored other bytes")
