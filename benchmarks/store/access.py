"""What a range costs, and what a folder gains over a loop."""

import time
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.store.link import link
from benchmarks.store.rig import MIB, new_site, random_file, server, with_replacements
from coopmsr_cli._output import print_table
from coopmsr_s3 import Store
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import content

OFFSET, ROUNDS = 40 * MIB + 5000, 31
FILES, FILE_SIZE, DELAY = 1000, 64 << 10, 0.020


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def ranges() -> None:
    print("A range of a 256 MiB object at 8+4: all KiB downloaded, requests, and milliseconds")
    rows = []
    with server() as endpoint, Proxy(endpoint) as proxy, random_file(256 * MIB) as file:
        sites = {name: new_site(endpoint, 8, 4, name) for name in ("compact", "mesh", "rs")}
        for site in sites.values():
            site.store.put(file, "file")
        for length, lost in ((4096, ()), (4096, (1,)), (4096, (1, 2)), (16 * MIB, ())):
            with file.open("rb") as original:
                original.seek(OFFSET)
                read = partial(_read_range, original.read(length))
            costs, reads = {}, {}
            for name, site in sites.items():
                proxy.clear()
                read(site.open(with_replacements(site, lost, proxy.endpoint)))
                proxy.settle()
                costs[name] = f"{proxy.bytes_sent >> 10:,} in {len(proxy.requests)}"
                reads[name] = partial(read, site.open(with_replacements(site, lost)))
            rounds = [{name: seconds(reads[name]) for name in sites} for _ in range(ROUNDS)]
            took = {name: median(times[name] for times in rounds) for name in sites}
            rows.append(
                [
                    f"{length >> 10:,} KiB, {len(lost)} lost",
                    *(f"{costs[name]}, {1000 * took[name]:.0f} ms" for name in sites),
                    f"{median(times['rs'] / times['compact'] for times in rounds):.2f}",
                ]
            )
    print_table(["", *sites, "compact's speed over rs"], rows, numeric=True)


def _read_range(expected: bytes, store: Store) -> None:
    store.get("file", buffer := BytesIO(), offset=OFFSET, length=len(expected))
    if buffer.getvalue() != expected:
        raise SystemExit("get wrote the wrong bytes")


def folders() -> None:
    print(f"Seconds for {FILES:,} files of 64 KiB, with {1000 * DELAY:.0f} ms of delay")
    rows = []
    for k, m in ((4, 3), (8, 4)):
        with server() as endpoint, link(endpoint, None, DELAY) as far, TemporaryDirectory() as top:
            site = new_site(endpoint, k, m)
            for command, (loop, ours) in _time_a_folder(site.open(site.config(far)), Path(top)):
                rows.append(
                    [f"{k}+{m}, {command}", *(f"{x:.1f}" for x in (loop, ours, loop / ours))]
                )
    print_table(["", "loop", "-r", "ratio"], rows, numeric=True)


def _time_a_folder(store: Store, top: Path) -> list[tuple[str, tuple[float, float]]]:
    files = {str(number): content(FILE_SIZE, number) for number in range(FILES)}
    for folder in ("in", "loop"):
        (top / folder).mkdir()
    for name, data in files.items():
        (top / "in" / name).write_bytes(data)
    put = (
        seconds(lambda: [store.put(top / "in" / name, f"loop/{name}") for name in files]),
        seconds(lambda: store.put_folder(top / "in", "folder")),
    )
    get = (
        seconds(lambda: [store.get(f"loop/{name}", top / "loop" / name) for name in files]),
        seconds(lambda: store.get_folder("folder", top / "folder")),
    )
    for folder in ("loop", "folder"):
        if {path.name: path.read_bytes() for path in (top / folder).iterdir()} != files:
            raise SystemExit(f"the {folder} gave the wrong files")
    return [("put", put), ("get", get)]
