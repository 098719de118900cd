"""The CPU time that each GET costs a repairer, and that each stripe costs a job's client."""

import time
from statistics import median
from unittest.mock import patch

import distributed

from benchmarks.store.rig import MIB, new_site, require_rebuilt, server, with_replacements
from coopmsr_s3 import Store
from coopmsr_s3._cluster import dispatch as dispatching
from coopmsr_s3._cluster.client import local_cluster
from coopmsr_s3._format.names import parse_name
from coopmsr_s3._node.meter import Meter
from tests.coopmsr_s3.site import BUCKET, content

RANGE, RANGES, ROUNDS = 16 << 10, 256, 9
STRIPES = 300


def requests() -> None:
    with server() as endpoint:
        site = new_site(endpoint, 1, 1)
        site.put("file", data := content(4 * MIB))
        name, node = site.shard("file"), site.store._nodes[0]
        parsed, into = parse_name(name), memoryview(bytearray(RANGE))

        def ours(offset: int) -> memoryview:
            node.read_shard(parsed, len(data), [(offset, RANGE)], into, Meter())
            return into

        def get_object(offset: int) -> bytes:
            span = f"bytes={offset}-{offset + RANGE - 1}"
            key = site.prefix(0) + name
            return site.client.get_object(Bucket=BUCKET, Key=key, Range=span)["Body"].read()

        times: dict[object, list[float]] = {ours: [], get_object: []}
        for _ in range(ROUNDS):
            for read in (ours, get_object):
                start = time.process_time()
                for offset in range(0, RANGES * RANGE, RANGE):
                    if bytes(read(offset)) != data[offset : offset + RANGE]:
                        raise SystemExit(f"{read.__name__} read the wrong bytes")
                times[read].append(1000 * (time.process_time() - start) / RANGES)
    low, peer = map(median, times.values())
    print(f"CPU for a 16 KiB range: {low:.2f} ms, {low / peer:.2f} of get_object's {peer:.2f} ms")


def dispatch() -> None:
    """Small stripes, one to a batch as large ones are, leave only the job's own work."""
    with server() as endpoint, patch.object(dispatching, "_BATCH_STRIPES", 1):
        site, lost = new_site(endpoint, 8, 4, "compact", stripe_size=4096), (8, 9)
        site.put("file", content(STRIPES * 4096))
        config = with_replacements(site, lost)
        with (
            local_cluster(2) as cluster,
            distributed.Client(cluster) as client,
            Store(config) as store,
        ):
            start = time.process_time()
            report = store.repair(scheduler=client.scheduler.address)
            milliseconds = 1000 * (time.process_time() - start) / STRIPES
        require_rebuilt(site, config, lost, report)
    print(f"CPU of the client and the scheduler, for a pair at 8+4: {milliseconds:.1f} ms a stripe")
