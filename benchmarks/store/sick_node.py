"""A serving store at 8+4: its requests, and its speed while one node is late or busy."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.store.access import seconds
from benchmarks.store.bare_client import BareClient
from benchmarks.store.rig import MIB, new_site, server
from coopmsr_cli._output import print_table
from coopmsr_s3 import Store
from tests.coopmsr_gateway.gateway import ACCESS, SECRET, Gateway
from tests.coopmsr_s3.proxy import Exchange, Proxy, relay
from tests.coopmsr_s3.site import S3Site, content

LATE_SECONDS = 3
SIZES = {"4 KiB": 4096, "1 MiB": MIB, "64 MiB": 64 * MIB}
KEYS, ROUNDS = 6, 5
READERS, READING_SECONDS = 32, 10
BUSY_COUNT, BUSY_CLIENTS = 400, 8


def requests() -> None:
    """All are counted, with those for labels and for the bucket."""
    with server() as endpoint, Proxy(endpoint) as proxy, tempfile.TemporaryDirectory() as folder:
        site = S3Site(endpoint, proxy, k=8, m=4, construction="auto")
        site.put("bucket/", b"")
        config = site.save_config(Path(folder, "store.toml"))
        with closing(Gateway(config, Path(folder, "log"), forked=False)) as gateway:
            client = BareClient(gateway.endpoint, (ACCESS, SECRET))
            for verb, body in (("PUT", content(4096)), ("GET", b"")):
                proxy.clear()
                sent = [client.request(verb, f"/bucket/{i}", body) for i in range(BUSY_COUNT)]
                client.seconds(sent, BUSY_CLIENTS)
                count = len(proxy.requests) / BUSY_COUNT
                print(f"{verb} of 4 KiB, {BUSY_CLIENTS} clients: {count:.1f} requests to nodes")


def lateness() -> None:
    """Node 0 holds data. It is behind the proxy, also while it is healthy."""
    with server() as endpoint, Proxy(endpoint) as proxy:
        site = new_site(endpoint, 8, 4)
        config = site.config()
        config["node"][0]["endpoint"] = proxy.endpoint
        stores = partial(site.open, config, serving=True)
        _gets(site, proxy, stores)
        _put_after_readers(site, proxy, stores())
        _get_behind_uploads(site, proxy, stores())


def _late(exchange: Exchange) -> None:
    time.sleep(LATE_SECONDS)
    relay(exchange)


def _gets(site: S3Site, proxy: Proxy, stores: Callable[[], Store]) -> None:
    def mean(store: Store) -> float:
        return sum(seconds(partial(site.get, key, store)) for key in keys) / KEYS

    rows = []
    for title, size in SIZES.items():
        keys = [f"{title}/{number}" for number in range(KEYS)]
        for key in keys:
            site.put(key, content(size))
        healthy, sick, times = stores(), stores(), []
        for store in (healthy, sick):
            mean(store)
        proxy.fail(_late)
        first = seconds(partial(site.get, keys[0], sick))
        for _ in range(ROUNDS):
            slow = mean(sick)
            proxy.clear()
            times.append((mean(healthy), slow))
            proxy.fail(_late)
        proxy.clear()
        ratio = median(slow / quick for quick, slow in times)
        later = (f"{1000 * median(column):.0f}" for column in zip(*times, strict=True))
        rows.append([title, f"{1000 * first:.0f}", *later, f"{ratio:.2f}"])
    print(f"A get's ms, with one node {LATE_SECONDS} s late")
    print_table(["", "The first", "Healthy", "Later ones", "Ratio"], rows, numeric=True)


def _put_after_readers(site: S3Site, proxy: Proxy, store: Store) -> None:
    def read(_: int) -> None:
        while time.monotonic() < until:
            site.get("small", store)

    put = partial(site.put, "small", content(4096), store)
    put()
    proxy.fail(_late)
    alone, until = seconds(put), time.monotonic() + READING_SECONDS
    with ThreadPoolExecutor(READERS) as threads:
        list(threads.map(read, range(READERS)))
    print(f"A put then takes {alone:.1f} s, and {seconds(put):.1f} s after {READERS} readers")
    proxy.clear()


def _get_behind_uploads(site: S3Site, proxy: Proxy, store: Store) -> None:
    get = partial(site.get, "small", store)
    alone = median(seconds(get) for _ in range(ROUNDS))
    proxy.clear()
    proxy.fail(_late, when=lambda request: request.method == "PUT" and request.is_shard)
    with ThreadPoolExecutor(8) as threads:
        uploads = [
            threads.submit(site.put, f"large/{i}", content(4 * MIB), store) for i in range(8)
        ]
        proxy.wait_for(lambda: sum(r.method == "PUT" for r in proxy.requests) == len(uploads))
        time.sleep(1)  # The other nodes have had theirs by now.
        behind = seconds(get)
    for upload in uploads:
        upload.result()
    print(f"A small get takes {1000 * alone:.0f} ms, and {1000 * behind:.0f} ms behind 8 uploads")
