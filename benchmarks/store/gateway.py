"""The gateway beside `Store` called directly, and its memory under many clients."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import product
from operator import truediv
from pathlib import Path
from shutil import copyfileobj
from statistics import median
from tempfile import TemporaryDirectory

import xxhash

from benchmarks.store.access import seconds
from benchmarks.store.rig import MIB, new_site, server
from coopmsr_cli._output import print_table
from tests.coopmsr_gateway.gateway import Gateway
from tests.coopmsr_s3.site import S3Site, content

LARGE, ROUNDS = 256 * MIB, 7
SMALL, SMALL_COUNT, CLIENTS = 4096, 200, 8
CROWD, CROWD_SIZE, CROWD_MEMORY = 48, 64 * MIB, "512MiB"
ATTEMPTS = 5  # As boto3.
UNSIGNED = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}


class Sink:
    """Checks a download without holding it."""

    def __init__(self) -> None:
        self.hash = xxhash.xxh3_64()

    def write(self, piece: bytes | memoryview) -> int:
        self.hash.update(piece)
        return len(piece)


class Ways:
    """The same put and get by `Store`, by a bare HTTP client, and by boto3 as it comes."""

    def __init__(self, site: S3Site, gateway: Gateway, data: bytes) -> None:
        self._site, self._gateway, self._data = site, gateway, data
        self._digest = xxhash.xxh3_64_digest(data)
        self.slowed_down: list[str] = []

    def put(self, way: str, key: str) -> None:
        if way == "Store":
            self._site.put(f"bucket/{key}", self._data)
        elif way == "boto3":
            self._gateway.put(key, self._data)
        else:
            self._request("PUT", key, self._data, Sink())

    def get(self, way: str, key: str) -> None:
        sink = Sink()
        if way == "Store":
            self._site.store.get(f"bucket/{key}", sink)
        elif way == "boto3":
            copyfileobj(self._gateway.s3.get_object(Bucket="bucket", Key=key)["Body"], sink, MIB)
        else:
            self._request("GET", key, None, sink)
        if sink.hash.digest() != self._digest:
            raise SystemExit(f"{way} read the wrong bytes")

    def _request(self, method: str, key: str, body: bytes | None, sink: Sink) -> None:
        """Like any S3 client, it tries again when it is told to slow down."""
        for _ in range(ATTEMPTS):
            with self._gateway.connect() as connection:
                headers = self._gateway.sign(method, f"/bucket/{key}", headers=UNSIGNED)
                connection.request(method, f"/bucket/{key}", body, headers)
                if (response := connection.getresponse()).status == 200:
                    return copyfileobj(response, sink, MIB)
                if b"SlowDown" not in (answer := response.read()):
                    raise SystemExit(f"{method} got {response.status}: {answer}")
                self.slowed_down.append(key)
        raise SystemExit(f"{method} got SlowDown {ATTEMPTS} times")


@contextmanager
def serving(*options: str) -> Iterator[tuple[S3Site, Gateway]]:
    with server() as endpoint, TemporaryDirectory() as directory:
        site = new_site(endpoint, 8, 4)
        site.put("bucket/", b"")
        config = site.save_config(Path(directory, "store.toml"))
        with closing(Gateway(config, Path(directory, "log"), *options, forked=False)) as gateway:
            yield site, gateway


def at_once(action: Callable[[str], None], keys: list[str], clients: int) -> None:
    with ThreadPoolExecutor(clients) as threads:
        list(threads.map(action, keys))


def speed() -> None:
    print("At 8+4: the median rate, and the median of the rounds' ratios to Store's")
    rows, names = [], ("Store", "HTTP", "boto3")
    with serving() as (site, gateway):
        for size, count, clients, amount, unit in (
            (LARGE, 1, 1, LARGE / 1e6, "256 MiB, MB/s"),
            (SMALL, SMALL_COUNT, CLIENTS, SMALL_COUNT, f"4 KiB, {CLIENTS} clients, objects/s"),
        ):
            ways, rates = Ways(site, gateway, content(size // 4) * 4), defaultdict(list)
            for turn, name, verb in product(range(ROUNDS), names, ("put", "get")):
                keys = [f"{size}/{turn}/{name}/{number}" for number in range(count)]
                action = partial(getattr(ways, verb), name)
                rates[verb, name].append(amount / seconds(partial(at_once, action, keys, clients)))
            for verb in ("put", "get"):
                rows.append([f"{verb}, {unit}"])
                for name in names:
                    ratio = median(map(truediv, rates[verb, name], rates[verb, "Store"]))
                    rows[-1].append(f"{median(rates[verb, name]):.0f} ({ratio:.2f})")
    print_table(["", *names], rows, numeric=True)
    crowd()


def crowd() -> None:
    with serving(f"--memory={CROWD_MEMORY}") as (site, gateway):
        ways, keys = Ways(site, gateway, content(CROWD_SIZE)), list(map(str, range(CROWD)))
        at_once(partial(ways.put, "HTTP"), keys, CROWD)
        site.empty(0, 1)
        at_once(partial(ways.get, "HTTP"), keys, CROWD)
        status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    peak = int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) >> 10
    print(f"{CROWD} clients of 64 MiB each, with --memory {CROWD_MEMORY}: a peak of {peak} MiB")
    print(f"Requests that got SlowDown, and were sent again: {len(ways.slowed_down)}")
