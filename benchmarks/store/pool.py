"""Pools at 8+4: how fast a dropped node is rebuilt, how much moves, and what a request costs."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from io import BytesIO
from itertools import count
from typing import Any

from benchmarks.store.link import links
from benchmarks.store.rig import MIB, new_site, server, with_replacements
from coopmsr import Code
from coopmsr_s3._format.layouts import PARTITIONS, Layout, Member
from coopmsr_s3._layout.shares import Shares
from coopmsr_s3._layout.steps import Findings, as_a_pool, first_layout, next_layout
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import S3Site, content

K, M, NODES = 8, 4, 24
LOST = 5
STORE = "0" * 32


def rebuilding(rate: float, each: int, constructions: list[str]) -> None:
    """A lost node is first replaced by an empty one, for a quarter of the keys, and then dropped.

    Each partition has as many objects, as is nearly so in a large store. So short a fill is slowed
    by its start and end. "over fill" is therefore against the node's full rate.
    """
    print(f"{each * PARTITIONS} objects of 8 MiB on {NODES} nodes, each at {rate / 1e6:g} MB/s")
    print("code     MB lost  drop s  drop MB/s  fill MB/s  over fill  over rs   CPU")
    speeds = {}
    for construction in constructions:
        with server() as endpoint, links(endpoint, NODES, rate) as limited:
            site = _filled(endpoint, construction, each, 8 * MIB)
            before = _shard_digests(site)
            replaced = site.open(_behind(limited, with_replacements(site, [LOST])))
            started = time.perf_counter()
            filled = replaced.repair("0/")
            fill_speed = filled.bytes_written / (time.perf_counter() - started)
            started, cpu = time.perf_counter(), _cpu()
            report = site.open(_behind(limited, site.config())).rebalance(drop=[LOST])
            seconds, busy = time.perf_counter() - started, _cpu() - cpu
            is_right = _shard_digests(site, without=LOST) == before and filled.health == "healthy"
            if not (is_right and report.finished):
                raise SystemExit(f"{construction} was not rebuilt correctly: {report.problems[:3]}")
            site.close()
        speeds[construction] = speed = report.bytes_written / seconds
        print(
            f"{construction:<8}{report.bytes_written / 1e6:>8.0f}{seconds:>8.1f}"
            f"{speed / 1e6:>11.2f}{fill_speed / 1e6:>11.2f}{speed / rate:>11.2f}"
            f"{speed / speeds[constructions[0]]:>9.2f}{busy / seconds:>6.0%}",
            flush=True,
        )


def changes() -> None:
    _planning()
    _limits()
    with server() as endpoint:
        site = _filled(endpoint, "auto", 1, 64 << 10)
        site.grow(1)
        moved = site.store.rebalance().bytes_moved
        print(f"a node joins {NODES}: moved {moved / _bytes_on(site, NODES):.3f} of what it holds")
        held = _bytes_on(site, LOST)
        moved = site.store.rebalance(drain=[LOST]).bytes_moved
        print(f"a node is drained: moved {moved / held:.3f} of what it held")
        site.close()
        _requests(endpoint)


def _planning() -> None:
    print(f"{'nodes':>6}{'zones':>6}{'sizes':>6}{'plan s':>8}{'off by':>14}{'join':>7}{'drain':>7}")
    for nodes in (24, 100, 500):
        for zones, sizes in ((0, [1]), (5, [1]), (0, [4, 8, 20]), (5, [4, 8, 20])):
            *members, added = (
                Member(zone=str(i % zones) if zones else None, capacity=sizes[i % len(sizes)])
                for i in range(nodes + 1)
            )
            started = time.perf_counter()
            layout = first_layout(K, M, STORE, members)
            halfway = time.perf_counter()
            grown = next_layout(as_a_pool(Layout.fixed(K, M), STORE), Findings(), members)
            seconds = max(halfway - started, time.perf_counter() - halfway)
            joined = next_layout(layout, Findings(), [*members, added])
            drained = next_layout(layout, Findings(), [Member(role="draining"), *members[1:]])
            off = max(_furthest_off(each) for each in (layout, grown, joined, drained))
            join = _moves(layout, joined) / joined.goals.count(nodes)
            drain = _moves(layout, drained) / layout.goals.count(0)
            off_by = f"{off:.1%}" if off else "under a place"
            print(
                f"{nodes:>6}{zones:>6}{len(sizes):>6}{seconds:>8.2f}{off_by:>14}{join:>7.2f}{drain:>7.2f}"
            )


def _limits() -> None:
    """The busiest node's reads and writes in a drop, against one new node's in a replacement."""
    for nodes in (24, 100):
        layout = first_layout(K, M, STORE, members := [Member()] * nodes)
        dropped = next_layout(layout, Findings(), [Member(role="left"), *members[1:]])
        for construction in ("rs", "mesh", "compact"):
            code, work = Code(K, M, construction=construction), Counter[int]()
            size = code.shard_size(256 * MIB)
            for partition, place in (divmod(slot, K + M) for slot in dropped.vacant):
                row = dropped.rows[partition]
                work[row[place].node] += size
                for helper, ranges in code.plan_repair([place], shard_size=size).reads.items():
                    work[row[helper].node] += sum(length for _, length in ranges)
            gain = len(dropped.vacant) * size / max(work.values())
            print(
                f"{nodes} nodes, {construction}: at most {gain:.1f} times as fast as one new node"
            )


def _moves(before: Layout, after: Layout) -> int:
    return sum(a != b for a, b in zip(before.goals, after.goals, strict=True))


def _furthest_off(layout: Layout) -> float:
    serving = {i: member for i, member in enumerate(layout.members) if member.role == "serving"}
    ideal, places = Shares(serving, K + M, PARTITIONS).ideal, Counter(layout.goals)
    off = {node: abs(places[node] - ideal[node]) for node in serving}
    return max((off[node] / ideal[node] for node in serving if off[node] > 1), default=0)


def _requests(endpoint: str) -> None:
    print(f"{'requests':<10}{'store':<14}{'put':>7}{'get':>7}")
    for nodes in (K + M, NODES):
        with (
            Proxy(endpoint) as proxy,
            closing(S3Site(endpoint, proxy, k=K, m=M, nodes=nodes)) as site,
        ):
            site.store.init()
            for way in ("new each time", "open", "serving"):
                kept, counts = site.open(serving=way == "serving"), []
                for command in (lambda *a: site.put(a[0], b"data", a[1]), site.get):
                    proxy.clear()
                    for number in range(200):
                        store = site.open() if way == "new each time" else kept
                        command(f"{way}-{number}", store)
                        if store is not kept:
                            store.close()
                    counts.append(len(proxy.requests) / 200)
                print(
                    f"{f'{nodes} nodes':<10}{way:<14}{counts[0]:>7.2f}{counts[1]:>7.2f}", flush=True
                )


def _filled(endpoint: str, construction: str, each: int, size: int) -> S3Site:
    site = new_site(endpoint, K, M, construction, nodes=NODES)
    site.store.init()
    data, layout = content(size), site.store._nodes.lease.layout

    def put(number: int) -> None:
        keys = (f"{number % 4}/{number}-{attempt}" for attempt in count())
        key = next(key for key in keys if layout.partition_of(key) == number % PARTITIONS)
        site.store.put(BytesIO(data[number:] + data[:number]), key)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(put, range(each * PARTITIONS)))
    return site


def _behind(endpoints: list[str], config: Any) -> Any:
    for table, endpoint in zip(config["node"], endpoints, strict=True):
        table["endpoint"] = endpoint
    return config


def _listed(site: S3Site, node: int, tree: str) -> list[Any]:
    pages = site.client.get_paginator("list_objects_v2")
    found = pages.paginate(Bucket=site.bucket, Prefix=site.prefix(node) + tree)
    return [item for page in found for item in page.get("Contents", ())]


def _shard_digests(site: S3Site, without: int | None = None) -> Counter[tuple[str, str]]:
    """The server's own MD5 of every shard in the pool."""
    return Counter(
        (item["Key"].removeprefix(site.prefix(node)), item["ETag"])
        for node in range(NODES)
        if node != without
        for item in _listed(site, node, "shards/")
    )


def _bytes_on(site: S3Site, node: int) -> int:
    trees = ("shards/", "manifests/")
    return sum(item["Size"] for tree in trees for item in _listed(site, node, tree))


def _cpu() -> float:
    """Seconds for which the machine's mean core has been busy."""
    with open("/proc/stat") as file:
        lines = [line.split() for line in file if line.startswith("cpu")]
    user, nice, system, _, _, irq, soft = map(int, lines[0][1:8])
    return (user + nice + system + irq + soft) / 100 / (len(lines) - 1)
