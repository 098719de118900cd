"""What three slow downloads cost the gateway's other clients, on twelve folders."""

import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import sleep

from benchmarks.store.access import seconds
from benchmarks.store.gateway import UNSIGNED
from benchmarks.store.rig import MIB
from coopmsr_cli._output import print_table
from tests.coopmsr_gateway.gateway import Gateway
from tests.coopmsr_s3.site import FolderSite, content

SLOW_CLIENTS, SLOW_RATE, LARGE = 3, 200_000, 512 * MIB
ROUNDS, REPEATS, SETTLING_SECONDS = 3, 15, 4


def compare() -> None:
    rows = []
    with TemporaryDirectory() as directory:
        shape = {"k": 8, "m": 4, "construction": "auto", "stripe_size": "256MiB"}
        with closing(FolderSite(directory, **shape)) as site:
            site.put("bucket/", b"")
            site.put("bucket/large", content(MIB) * (LARGE // MIB))
            config = site.save_config(Path(directory, "store.toml"))
            for lost in (0, 1, 4):
                for node in range(lost):
                    for stripe in (0, 1):
                        site.delete(node, site.shard("bucket/large", stripe, node=site.n - 1))
                with closing(Gateway(config, Path(directory, "log"), forked=False)) as gateway:
                    rows.append([str(lost), *_measure(gateway)])
    print(f"Beside {SLOW_CLIENTS} downloads of 512 MiB at 200 KB/s: speed over that without them")
    titles = ["Lost shards", "PUT 3 MiB", "GET 1 byte", "MiB reserved", "Resident", "At its peak"]
    print_table(titles, rows, numeric=True)


def _measure(gateway: Gateway) -> list[str]:
    def timed(*request: object, **headers: str) -> float:
        def send() -> None:
            if (answer := gateway.send(*request, headers=UNSIGNED | headers)).status >= 300:
                raise SystemExit(f"{request[:2]} got {answer.code}")

        return median(seconds(send) for _ in range(REPEATS))

    others: list[Callable[[], float]] = [
        lambda: timed("PUT", "/bucket/small", content(3 * MIB)),
        lambda: timed("GET", "/bucket/large", Range="bytes=5-5"),
    ]
    ratios = []
    for _ in range(ROUNDS):
        alone = [other() for other in others]
        with _slow_downloads(gateway):
            sleep(SETTLING_SECONDS)
            ratios.append([before / other() for before, other in zip(alone, others, strict=True)])
            metrics = gateway.send("GET", "/_metrics").body.decode()
            status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    reserved = float(re.findall(r"\ncoopmsr_reserved_bytes (\S+)", metrics)[0]) / MIB
    memory = (int(re.findall(rf"{name}:\s+(\d+)", status)[0]) >> 10 for name in ("VmRSS", "VmHWM"))
    speeds = (f"{median(column):.2f}" for column in zip(*ratios, strict=True))
    return [*speeds, f"{reserved:.0f}", *map(str, memory)]


@contextmanager
def _slow_downloads(gateway: Gateway) -> Iterator[None]:
    enough = threading.Event()

    def download() -> None:
        with gateway.open_socket() as client:
            client.sendall(gateway.head_of("GET", "/bucket/large"))
            if not client.recv(4096).startswith(b"HTTP/1.1 200"):
                raise SystemExit("a slow download was refused")
            while not enough.wait(0.1):
                if not client.recv(SLOW_RATE // 10):
                    raise SystemExit("a slow download was broken off")

    with ThreadPoolExecutor(SLOW_CLIENTS) as threads:
        downloads = [threads.submit(download) for _ in range(SLOW_CLIENTS)]
        try:
            yield
        finally:
            enough.set()
    for finished in downloads:
        finished.result()
