"""How memory grows with an object's size, and time with the number of objects."""

import filecmp
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.store.access import seconds
from benchmarks.store.rig import (
    MIB,
    new_site,
    random_file,
    require_rebuilt,
    server,
    with_replacements,
)
from coopmsr_cli._output import print_table
from coopmsr_s3 import Store
from coopmsr_s3._format.manifests import Manifest
from tests.coopmsr_s3.site import S3Site, content

# k, m, and the sizes of the object and its stripes.
MEMORY_CASES = ((4, 3, 1280, 256), (8, 4, 256, 256), (8, 4, 1280, 256), (8, 4, 512, 16))
COUNTS = (1_000, 10_000)
LOOKUP_COUNTS, LOOKUPS = (1, 10_000, 50_000), 200


def peak_mib(*arguments: str | Path) -> int:
    command = [sys.executable, "-m", "coopmsr_cli", *map(str, arguments)]
    quiet = [(os.POSIX_SPAWN_OPEN, output, os.devnull, os.O_WRONLY, 0) for output in (1, 2)]
    _, status, usage = os.wait4(
        os.posix_spawn(command[0], command, os.environ, file_actions=quiet), 0
    )
    if status:
        raise SystemExit(f"{command} failed")
    return usage.ru_maxrss // 1024


def peaks(k: int, m: int, size: int, stripe: int) -> dict[str, int]:
    with server() as endpoint, random_file(size) as file:
        site, copy = new_site(endpoint, k, m, stripe_size=stripe), file.with_name("copy")
        config = "--config", site.save_config(file.with_name("store.toml"))
        found = {"put": peak_mib("put", *config, file, "file")}
        for name, lost in (("get", ()), (f"get, {m} lost", range(m))):
            site.empty(*lost)
            found[name] = peak_mib("get", *config, "file", copy)
            if not filecmp.cmp(file, copy, shallow=False):
                raise SystemExit("get wrote the wrong bytes")
        found[f"repair, {m} lost"] = peak_mib("repair", *config)
        for name, lost in (("repair, 1 lost", (k,)), ("repair, 2 lost", (k - 1, k))):
            site.empty(*lost)
            found[name] = peak_mib("repair", *config)
        site.empty(0, 1)
        found["repair --deep, 2 lost"] = peak_mib("repair", "--deep", *config)
    return found


def memory() -> None:
    print("Peak resident MiB, by shape and MiB of object / stripe. The limit is 4 stripes + 200")
    columns = {
        f"{k}+{m}, {size} / {stripe}": peaks(k, m, size * MIB, stripe * MIB)
        for k, m, size, stripe in MEMORY_CASES
    }
    rows = zip(*(column.items() for column in columns.values()), strict=True)
    print_table(
        ["", *columns],
        [[" / ".join(dict(row)), *(str(peak) for _, peak in row)] for row in rows],
        numeric=True,
    )


def add_copies(site: S3Site, numbers: range) -> None:
    """Stores the object "0" again under other keys, in a fraction of the requests of `put`."""
    model = Manifest.load(site.read(0, site.manifest("0")))
    shards = [site.read(node, site.shard("0", node=node)) for node in range(site.n)]

    def add(number: int) -> None:
        manifest = model.model_copy(update={"key": str(number)})
        for node, shard in enumerate(shards):
            site.write(node, str(manifest.stripe(0).name), shard)
            site.write(node, str(manifest.name), manifest.dump())

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, numbers))


def seconds_for(site: S3Site, count: int) -> dict[str, float]:
    def timed(objects_seen: Callable[[], int]) -> float:
        start = time.perf_counter()
        if objects_seen() != count:
            raise SystemExit("an object was missed")
        return time.perf_counter() - start

    config, reports = with_replacements(site, [0]), []
    with Store(config) as store:
        found = {
            "ls": timed(lambda: sum(1 for _ in site.store.ls())),
            "check": timed(lambda: site.store.check().healthy),
            "repair, 1 lost": timed(lambda: reports.append(store.repair()) or reports[0].healthy),
        }
    require_rebuilt(site, config, [0], reports[0])
    return found


def listing() -> None:
    print("Seconds for objects of 1 KB at 2+2")
    with server() as endpoint:
        site, columns = new_site(endpoint, 2, 2), []
        site.put("0", content(1000))
        for held, count in zip((1, *COUNTS), COUNTS, strict=False):
            add_copies(site, range(held, count))
            columns.append(seconds_for(site, count))
    few, many = columns
    rows = [[op, f"{few[op]:.2f}", f"{many[op]:.2f}", f"{many[op] / few[op]:.1f}"] for op in few]
    print_table(["", *(f"{count:,}" for count in COUNTS), "ratio"], rows, numeric=True)


def lookups() -> None:
    """MinIO reads a whole folder to list any prefix in it, so it shows a lookup that grows."""
    print("A get of 1 KB at 1+1 on MinIO, by the keys in the store")
    with server("minio") as endpoint:
        site, times = new_site(endpoint, 1, 1), []
        site.put("0", content(1000))
        for held, count in zip((1, *LOOKUP_COUNTS), LOOKUP_COUNTS, strict=False):
            add_copies(site, range(held, count))
            os.sync()
            keys = (str(turn * count // LOOKUPS) for turn in range(LOOKUPS))
            times.append(median(seconds(partial(site.get, key)) for key in keys))
    rows = [
        [f"{count:,}", f"{1000 * taken:.1f}", f"{taken / times[0]:.2f}"]
        for count, taken in zip(LOOKUP_COUNTS, times, strict=True)
    ]
    print_table(["Keys", "ms", "Ratio"], rows, numeric=True)
