"""Order, scope, pacing and overlap of a repair job, and what happens around it meanwhile."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from coopmsr_s3 import ArgumentError
from coopmsr_s3._catalog.listings import KeyListing
from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._format.names import parse_name, stem
from coopmsr_s3._node import meter, threads
from coopmsr_s3._upkeep import priority, repairer
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

DATA = content(150_000)


@pytest.mark.s3
def test_stripes_closest_to_loss_go_first(site, monkeypatch):
    monkeypatch.setattr(repairer, "_STRIPES_AT_ONCE", 1)
    for key, lost in {"a": [0], "b": [0, 1, 2], "c": [5, 6]}.items():
        site.put(key, b"data")
        for node in lost:
            site.delete(node, site.shard(key, node=node))
    site.proxy.clear()
    site.store.repair()
    assert [parse_name(write.name).key for write in site.proxy.writes] == list("bbbcca")


def test_a_job_lists_only_a_window_ahead(monkeypatch):
    monkeypatch.setattr(priority, "LOOK_AHEAD", 3)
    taken = []
    listing = Scanned(None, KeyListing("key", [], frozenset(), ()), [], None)
    ordered = priority.worst_objects_first(taken.append(number) or listing for number in range(100))
    next(ordered)
    assert len(taken) == 4
    assert len(list(ordered)) == 99


@pytest.mark.s3
def test_downloads_start_before_the_last_manifest_is_read(new_site):
    site = new_site(k=2, m=1, construction="rs")
    for number in range(24):
        site.put(f"{number:02}", b"data")
    site.empty(0)
    site.proxy.clear()
    site.proxy.fail(
        gate := faults.Gate(), when=lambda r: r.name.startswith(f"manifests/{stem('23')}")
    )
    with ThreadPoolExecutor() as pool:
        job = pool.submit(site.store.repair)
        site.proxy.wait_for(lambda: any(write.is_shard for write in site.proxy.writes))
        gate.open()
    assert job.result().shards_rebuilt == 24


@pytest.mark.s3
def test_a_job_can_be_limited_to_a_prefix_and_to_nodes(site):
    site.put("in/file", DATA)
    site.put("out/file", DATA)
    site.empty(1, 5)
    site.proxy.clear()
    report = site.store.repair("in/", nodes=[5])
    assert (report.shards_rebuilt, report.degraded, report.bytes_exchanged) == (3, 1, 0)
    assert {write.node for write in site.proxy.writes} == {5}
    assert site.store.repair().shards_rebuilt == 9
    assert site.store.check(deep=True).healthy == 2


@pytest.mark.s3
@pytest.mark.parametrize(
    "options",
    [
        {"nodes": [7]},
        {"merge_gap": -1},
        {"limit_rate": 0},
        {"workers": 0},
        {"workers": 2, "scheduler": "tcp://127.0.0.1:1"},
        {"pins": {0: "worker"}},
    ],
)
def test_impossible_options_are_refused(site, options):
    with pytest.raises(ArgumentError):
        site.store.repair(**options)
    assert site.proxy.requests == []


def test_the_rate_limit_holds_across_all_threads(site):
    site.put("file", DATA)
    site.empty(6)
    started = time.monotonic()
    report = site.store.repair(limit_rate=40_000)
    assert time.monotonic() - started >= report.bytes_read / 40_000 - 0.1 > 1.5


@pytest.mark.s3
def test_the_next_stripe_downloads_during_an_upload(site, monkeypatch):
    monkeypatch.setattr(repairer, "_DOWNLOAD_BYTES", 1)  # As if the stripes were large.
    monkeypatch.setattr(repairer, "_UPLOAD_BYTES", 1)
    site.put("file", content(65536 * 4))
    site.empty(6)
    site.proxy.clear()
    site.proxy.fail(gate := faults.Gate(), when=lambda r: r.writes and r.is_shard)
    with ThreadPoolExecutor() as pool:
        job = pool.submit(site.store.repair)
        gate.wait()
        site.proxy.wait_for(lambda: len(site.proxy.shard_reads) >= 12)
        time.sleep(0.3)
        downloaded = {read.name for read in site.proxy.shard_reads}
        gate.open()
    assert len(downloaded) == 2
    assert job.result().shards_rebuilt == 4


def test_two_jobs_at_once(site):
    site.put("file", DATA)
    before = site.snapshot(0, 4)
    site.empty(0, 4)
    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(store.repair) for store in (site.store, site.open())]
    assert [job.result().health for job in jobs] == ["healthy"] * 2
    assert site.snapshot(0, 4) == before


@pytest.mark.s3
@pytest.mark.parametrize("stage", ["GET", "PUT"])
@pytest.mark.parametrize("replacement", [b"new", None], ids=["overwrite", "delete"])
def test_a_change_during_a_job_does_no_harm(site, stage, replacement):
    site.put("file", DATA)
    site.empty(2)
    site.proxy.fail(gate := faults.Gate(), when=lambda r: r.method == stage and r.is_shard)
    other = site.direct()
    with ThreadPoolExecutor() as pool:
        job = pool.submit(site.store.repair)
        gate.wait()
        site.put("file", replacement, other) if replacement else other.rm("file")
        assert other.gc(keep_replaced=0).deleted
        gate.open()
    assert (job.result().health, job.result().unrecoverable) == ("healthy", 0)
    other.gc(keep_replaced=0, abandon_after=0)
    assert [site.get(key) for key in site.listing()] == ([replacement] if replacement else [])
    assert len(site.names(2, "shards/")) == bool(replacement)


@pytest.mark.s3
def test_a_put_between_two_listings_is_not_taken_for_loss(site):
    site.store.init()
    shards_listed, gate = threading.Semaphore(0), faults.Gate()

    def note(exchange):
        faults.relay(exchange)
        shards_listed.release()

    site.proxy.rule = lambda request: {"manifests/": gate, "shards/": note}.get(request.name)
    with ThreadPoolExecutor() as pool:
        check = pool.submit(site.store.check)
        assert all(shards_listed.acquire(timeout=60) for _ in range(7))
        site.put("file", DATA, site.direct())
        gate.open()
    assert (check.result().healthy, check.result().problems) == (1, [])


def test_the_next_download_gets_only_a_head_start_on_the_arithmetic(site, monkeypatch):
    site.put("file", DATA)
    whole = site.snapshot(0)
    site.empty(0)
    monkeypatch.setattr(repairer, "_DOWNLOAD_BYTES", 1)
    monkeypatch.setattr(meter, "_HEAD_START", 0)
    paused, overlapped = threading.Event(), []
    wait, rebuild = threads.DownloadPause.wait, repairer._rebuild

    def noting_wait(gate):
        if gate._holders:
            paused.set()
        wait(gate)

    def slow_rebuild(*arguments):
        if not overlapped:
            overlapped.append(paused.wait(60))
        return rebuild(*arguments)

    monkeypatch.setattr(threads.DownloadPause, "wait", noting_wait)
    monkeypatch.setattr(repairer, "_rebuild", slow_rebuild)
    assert site.store.repair().health == "healthy"
    assert overlapped == [True]
    assert site.snapshot(0) == whole
