"""Repair on real Dask worker processes."""

import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import dask.config
import distributed
import psutil
import pytest

from coopmsr_s3 import ArgumentError, UnavailableError
from coopmsr_s3._cluster import dispatch, graphs
from coopmsr_s3._cluster.client import local_cluster
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content, keys_of


@pytest.fixture(scope="module")
def shared():
    """Holds the cluster, which must start after `server` has set the credentials."""
    with ExitStack() as stack:
        yield stack, []


@pytest.fixture
def client(server, shared):
    stack, clients = shared
    if not clients:
        # As if a killed worker were slow to come back, which must not make Dask give it up.
        stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}))
        cluster = stack.enter_context(local_cluster(2))
        clients.append(stack.enter_context(distributed.Client(cluster, set_as_default=False)))
    clients[0].wait_for_workers(2, timeout=120)
    clients[0].run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    return clients[0]


def repair(site, client, **options):
    return site.store.repair(scheduler=client.scheduler.address, **options)


def transfers(client):
    """What each worker received from another, by Dask's own log."""
    return client.run(
        lambda dask_worker: [
            (key.partition("-")[0], size)
            for entry in dask_worker.transfer_incoming_log
            for key, size in entry["keys"].items()
        ]
    )


@pytest.fixture
def tasks(monkeypatch):
    """Each series that a job submits, with its workers."""
    seen, submit = [], graphs.submit

    def record(client, series, workers):
        seen.append((series, workers))
        return submit(client, series, workers)

    monkeypatch.setattr(graphs, "submit", record)
    return seen


@pytest.mark.s3
def test_only_the_messages_cross_and_they_meet_the_cut_set_bound(new_site, client, tasks, server):
    site = new_site(construction="cover", stripe_size="8MiB")
    site.put("file", content(4 * 2187 * 300))
    shard = 2187 * 300
    before = site.snapshot(3, 6)
    site.empty(3, 6)
    site.proxy.clear()
    results, result = [], distributed.Future.result
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            distributed.Future, "result", lambda *a: results.append(result(*a)) or results[-1]
        )
        report = repair(site, client)

    received = list(transfers(client).values())
    assert [[name for name, _ in log] for log in received] == [["messages"]] * 2
    for ((_, size),) in received:
        assert 0 <= size - shard // 3 < 200  # Dask counts the list around the message too.
    assert report.bytes_exchanged == 2 * shard // 3
    assert report.bytes_read == site.proxy.shard_bytes
    assert site.proxy.shard_bytes + report.bytes_exchanged == 4 * shard
    assert site.snapshot(3, 6) == before

    through_client = pickle.dumps((tasks, results))
    assert len(results) == 2 and len(through_client) < 10_000
    assert not any(secret.encode() in through_client for secret in keys_of(server))


@pytest.mark.s3
def test_two_workers_report_the_overlap_of_a_mesh_pair_that_each_read(new_site, client):
    site = new_site(k=8, m=4, construction="mesh")
    site.put("file", content(64_000))
    before, symbol = site.snapshot(0, 9), 2000
    site.empty(0, 9)
    assert site.store.repair(dry_run=True).forecast.exact.bytes_read == 26 * symbol
    forecast = repair(site, client, dry_run=True).forecast.exact
    site.proxy.clear()
    report = repair(site, client)
    assert report.bytes_read == forecast.bytes_read == site.proxy.shard_bytes == 29 * symbol
    assert report.requests == forecast.requests == len(site.proxy.shard_reads) == 20
    assert report.bytes_exchanged == 2 * symbol
    assert site.snapshot(0, 9) == before


@pytest.mark.parametrize("lost", [(1,), (0, 5), (0, 1, 2)])
def test_small_objects_are_batched_and_counted_as_in_process(site, client, tasks, lost):
    for number in range(6):
        site.put(str(number), content(3000, number))
    before = site.snapshot(*lost)
    site.empty(*lost)
    here = site.store.repair()
    site.empty(*lost)
    assert repair(site, client) == here
    assert [(len(series.batches), len(where)) for series, where in tasks] == [
        (1, 1 + (len(lost) == 2))
    ]
    assert site.snapshot(*lost) == before


def test_newcomers_run_where_they_are_pinned(site, client, tasks):
    site.put("file", content(60_000))
    workers = client.scheduler_info()["workers"]
    for first, second in (list(workers), list(workers)[::-1]):
        site.empty(4, 5)
        tasks.clear()
        repair(site, client, pins={4: str(workers[first]["name"]), 5: second})
        assert [where for _, where in tasks] == [[first, second]]
        senders = client.run(
            lambda dask_worker: list(dask_worker.transfer_incoming_log[-1]["keys"])
        )
        assert senders[first][0].endswith("-5-0") and senders[second][0].endswith("-4-0")
    with pytest.raises(ArgumentError, match="pinned to 'nobody'"):
        repair(site, client, pins={4: "nobody"})


@pytest.mark.s3
@pytest.mark.parametrize("trouble", ["corrupt", "forbidden", "deep"])
def test_workers_fall_back_as_one_process_does(site, client, trouble):
    site.put("file", content(60_000))
    before = site.snapshot()
    if trouble == "forbidden":
        site.proxy.fail(faults.error(403, "AccessDenied"), [2], lambda r: r.is_shard)
    else:
        site.spoil(2, site.shard("file"))
    site.empty(4, 5)
    report = repair(site, client, deep=trouble == "deep")
    assert {problem.nodes for problem in report.problems} == {(2,)}
    assert site.snapshot() == before


@pytest.mark.s3
def test_submission_waits_for_room(site, client, tasks, monkeypatch):
    monkeypatch.setattr(dispatch, "_BATCH_STRIPES", 1)
    monkeypatch.setattr(dispatch, "_SERIES_BATCHES", 1)
    site.put("file", content(65536 * 8))
    site.empty(6)
    site.proxy.fail(gate := faults.Gate(), when=lambda r: r.writes and r.is_shard)
    with ThreadPoolExecutor() as pool:
        job = pool.submit(repair, site, client)
        site.proxy.wait_for(lambda: len(site.proxy.shard_reads) >= 4 * 6)
        gate.wait()
        in_flight = len(tasks)
        gate.open()
    assert (in_flight, job.result().shards_rebuilt) == (4, 8)


@pytest.mark.s3
@pytest.mark.parametrize("stage", ["GET", "PUT"])
def test_a_killed_worker_costs_a_retry(site, client, stage):
    site.put("file", content(150_000))
    before = site.snapshot(0, 1)
    site.empty(0, 1)
    site.proxy.fail(gate := faults.Gate(), when=lambda r: r.method == stage and r.is_shard)
    address, pid = client.run(os.getpid).popitem()
    pins = {0: str(client.scheduler_info()["workers"][address]["name"])} if stage == "PUT" else {}
    with ThreadPoolExecutor() as pool:
        job = pool.submit(repair, site, client, pins=pins)
        gate.wait()
        os.kill(pid, signal.SIGKILL)
        gate.open()
    assert (job.result().health, job.result().shards_rebuilt) == ("healthy", 6)
    assert site.snapshot(0, 1) == before
    client.wait_for_workers(2, timeout=120)
    assert pid not in client.run(os.getpid).values()


def test_workers_share_the_rate_limit(site, client, tasks):
    site.put("file", content(1000))
    site.empty(3)
    assert repair(site, client, limit_rate=1_000_000).shards_rebuilt == 1
    assert [series.rate for series, _ in tasks] == [500_000]


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [found for process in processes for found in process.net_connections()]
    assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}


def test_a_series_of_batches_passes_its_messages_in_order(site, client, tasks, monkeypatch):
    monkeypatch.setattr(dispatch, "_BATCH_STRIPES", 1)
    site.put("file", content(65536 * 20))
    before = site.snapshot(4, 5)
    site.empty(4, 5)
    report = repair(site, client)
    assert list(map(len, tasks[0][0].batches)) == [2, 2, 1]
    assert (report.problems, report.bytes_exchanged) == ([], report.bytes_written // 3)
    assert site.snapshot(4, 5) == before


@pytest.mark.s3
def test_a_worker_without_credentials_is_named_and_left_out(site, client, server):
    def set_key(key):
        os.environ["AWS_ACCESS_KEY_ID"] = key

    site.put("file", content(65536 * 3))
    site.empty(4, 5)
    first, second = client.scheduler_info()["workers"]
    try:
        client.run(set_key, "", workers=[first])
        report = repair(site, client, pins={4: first})
        assert (report.health, report.shards_rebuilt) == ("healthy", 6)
        assert first in report.problems[0].message and "credentials" in report.problems[0].message
        client.run(set_key, "", workers=[second])
        with pytest.raises(UnavailableError, match=r"worker .* has no credentials"):
            repair(site, client)
    finally:
        client.run(set_key, keys_of(server)[0])


SCHEDULER_WITHOUT_US = """
import asyncio, sys
sys.modules.update(coopmsr=None, coopmsr_s3=None)
from distributed import Scheduler

async def serve():
    options = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    async with Scheduler(**options) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""


def test_the_scheduler_needs_no_coopmsr(site):
    site.put("file", content(65536 * 3))
    with ExitStack() as stack:

        def start(*arguments):
            streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
            process = stack.enter_context(subprocess.Popen([sys.executable, *arguments], **streams))
            stack.callback(process.kill)
            return process

        address = start("-c", SCHEDULER_WITHOUT_US).stdout.readline().strip()
        loopback = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        start("-m", "dask", "worker", address, "--no-nanny", "--no-dashboard", *loopback)
        for lost in [(0,), (4, 5)]:
            site.empty(*lost)
            assert site.store.repair(scheduler=address).health == "healthy"
