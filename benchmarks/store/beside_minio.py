"""Our gateway on twelve folders, and MinIO at 8+4 on twelve folders of the same disk, in turn."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import product
from operator import truediv
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import xxhash

from benchmarks.store.bare_client import BareClient
from benchmarks.store.rig import MIB
from coopmsr_cli._output import print_table
from coopmsr_s3 import Store
from tests.coopmsr_gateway.gateway import ACCESS, SECRET, Gateway
from tests.coopmsr_s3 import servers
from tests.coopmsr_s3.site import content

FOLDERS, ROUNDS = 12, 5
LOADS = {
    "4 KiB": (4096, 8, 600),
    "1 MiB": (MIB, 8, 200),
    "16 MiB": (16 * MIB, 4, 24),
    "256 MiB": (256 * MIB, 1, 2),
}
"""The size, the clients, and the objects of a round."""
REBUILT_OBJECTS = 8
EMPTIED = (1, 4, 6, 9, 12)  # Our first node has the most ranges in its plan, and the last fewest.
KEYS = ACCESS, SECRET


class Rival(NamedTuple):
    client: BareClient
    rebuilds: Mapping[str, Callable[[str], tuple[float, int]]]
    """Each empties a folder and fills it again, and gives the `_cost` of that."""


def speed(only: str = "") -> None:
    rows = []
    for title, (size, clients, count) in LOADS.items():
        if not re.search(only, title):
            continue
        data, rates = content(size // 4) * 4, defaultdict(list)
        digest = xxhash.xxh3_64_digest(data)
        with _rivals() as rivals:
            for turn, name, verb in product(range(ROUNDS + 1), rivals, ("PUT", "GET")):
                client, sent = rivals[name].client, (data,) if verb == "PUT" else (b"", digest)
                requests = [
                    client.request(verb, f"/bucket/{turn}/{i}", *sent) for i in range(count)
                ]
                os.sync()  # Neither may pay for what the other left unwritten.
                rates[verb, name].append(count / client.seconds(requests, clients))
        for verb in ("PUT", "GET"):
            ours, theirs = (rates[verb, name][1:] for name in rivals)  # The first round warms up.
            figures = [f"{median(rate):.1f}" for rate in (ours, theirs)]
            spread = _spread(list(map(truediv, ours, theirs)))
            rows.append([f"{verb} {title}, {clients} at once", *figures, spread])
    print(f"Objects a second, and the ratios of {ROUNDS} rounds")
    print_table(["", "coopmsr", "MinIO", "Ratio"], rows, numeric=True)


def rebuilding() -> None:
    size, results = 256 * MIB, defaultdict(list)
    data = content(size // 4) * 4
    with _rivals() as rivals:
        for client, *_ in rivals.values():
            client.seconds(
                [client.request("PUT", f"/bucket/{i}", data) for i in range(REBUILT_OBJECTS)]
            )
        ways = {name: way for rival in rivals.values() for name, way in rival.rebuilds.items()}
        for number, name in product(EMPTIED, ways):
            results[name].append(ways[name](f"disk{number}"))
    rows, shard_bytes = [], REBUILT_OBJECTS * size / 8
    for name, runs in results.items():
        seconds, read = (median(column) for column in zip(*runs, strict=True))
        ratios = [theirs[0] / ours[0] for ours, theirs in zip(runs, results["MinIO"], strict=True)]
        figures = f"{seconds:.2f}", f"{read / 1e6:.0f}", f"{read / shard_bytes:.2f}"
        rows.append([name, *figures, _spread(ratios)])
    print(f"One folder of {REBUILT_OBJECTS} objects of 256 MiB, from a cold cache")
    print_table(["", "Seconds", "MB read", "Shards", "Speed over MinIO's"], rows, numeric=True)


def _spread(ratios: list[float]) -> str:
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


@contextmanager
def _rivals() -> Iterator[dict[str, Rival]]:
    with ExitStack() as stack:
        rivals = {}
        for name, start in (("coopmsr", _coopmsr), ("MinIO", _minio)):
            root = Path(stack.enter_context(TemporaryDirectory()))
            rivals[name] = stack.enter_context(start(root))
            deadline = time.monotonic() + 60
            while rivals[name].client.call("PUT", "/bucket")[0] != 200:
                if time.monotonic() > deadline:
                    raise SystemExit(f"{name} does not create a bucket")
                time.sleep(0.2)
        yield rivals


@contextmanager
def _coopmsr(root: Path) -> Iterator[Rival]:
    nodes = "".join(f'[[node]]\npath = "{root}/disk{i}"\n' for i in range(1, FOLDERS + 1))
    (config := root / "store.toml").write_text(f"[code]\nk = 8\nm = 4\n{nodes}")
    with Store(config) as store:
        store.init()

    def in_this_process() -> None:
        with Store(config) as store:
            store.repair()

    def as_a_command() -> None:
        command = [sys.executable, "-m", "coopmsr_cli", "repair", "--config", str(config)]
        subprocess.run(command, check=True, capture_output=True)

    def rebuild(repair: Callable[[], None], folder: str) -> tuple[float, int]:
        with _rebuilt(root, next((root / folder).iterdir())):
            return _cost(repair, os.getpid())

    rebuilds = {
        "Store.repair": partial(rebuild, in_this_process),
        "coopmsr repair, with its start": partial(rebuild, as_a_command),
    }
    workers = f"--workers={os.cpu_count()}"
    with closing(Gateway(config, root / "log", workers, forked=False)) as gateway:
        yield Rival(BareClient(gateway.endpoint, KEYS), rebuilds)


@contextmanager
def _minio(root: Path) -> Iterator[Rival]:
    def heal(query: str = "", settings: bytes = b"") -> dict[str, str]:
        status, answer = client.call("POST", f"/minio/admin/v3/heal/bucket{query}", settings)
        if status != 200:
            raise SystemExit(f"MinIO's heal answered {status}: {answer!r}")
        return dict(json.loads(answer))

    def heal_all() -> None:
        """The request of `mc admin heal -r`, which itself looks for the end only once a second."""
        token = heal("?forceStart=true", b'{"recursive": true, "scanMode": 1}')["clientToken"]
        while heal(f"?clientToken={token}")["Summary"] != "finished":
            time.sleep(0.02)

    def rebuild(folder: str) -> tuple[float, int]:
        with _rebuilt(root, root / folder / "bucket"):
            return _cost(heal_all, pid)

    with servers.minio_on_folders(root, KEYS, FOLDERS, parity=4) as (endpoint, pid):
        client = BareClient(endpoint, KEYS)
        yield Rival(client, {"MinIO": rebuild})


def _cost(action: Callable[[], None], pid: int) -> tuple[float, int]:
    """Its seconds, and the bytes that this process and its children read from the device."""

    def read_so_far() -> int:
        return int(re.findall(r"read_bytes: (\d+)", Path(f"/proc/{pid}/io").read_text())[0])

    before, start = read_so_far(), time.perf_counter()
    action()
    return time.perf_counter() - start, read_so_far() - before


@contextmanager
def _rebuilt(root: Path, contents: Path) -> Iterator[None]:
    """Remove the contents and empty the cache. The block must bring back the same shards."""

    def shards() -> list[bytes]:
        """Without their ends, where ours have a random name."""
        large = (path for path in contents.rglob("*") if path.stat().st_size > 16 * MIB)
        return sorted(xxhash.xxh3_64_digest(path.read_bytes()[:-4096]) for path in large)

    before = shards()
    shutil.rmtree(contents)
    os.sync()
    for path in filter(Path.is_file, root.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    yield
    if not before or shards() != before:
        raise SystemExit(f"{contents} was not rebuilt")
