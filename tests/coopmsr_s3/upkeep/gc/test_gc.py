"""Invariant 6, for gc: nothing goes on doubt, and nothing of an upload in flight."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from coopmsr_s3 import StoreError, UnavailableError
from coopmsr_s3._catalog import commits, voiding
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3

OLD, NEW = content(70_000, "old"), content(80_000, "new")
AT_ONCE = {"keep_replaced": 0, "abandon_after": 0}


@pytest.fixture
def replaced(site):
    site.put("file", OLD)
    site.put("file", NEW)
    site.proxy.clear()


def hold(site, when):
    site.proxy.fail(gate := faults.Gate(), when=when)
    return gate


def is_manifest_write(request):
    return request.method == "PUT" and ".manifest" in request.name


def test_old_versions_wait_for_their_readers(site, replaced):
    report = site.store.gc()
    assert (report.deleted, report.kept) == (0, 21)
    planned = site.store.gc(dry_run=True, **AT_ONCE)
    assert site.proxy.writes == []
    assert site.store.gc(**AT_ONCE) == planned
    assert (planned.deleted, planned.bytes_deleted) == (21, report.bytes_kept)
    assert site.get("file") == NEW


@pytest.mark.parametrize("method", ["GET", "LIST"])
def test_a_silent_node_stops_gc(site, replaced, method):
    site.proxy.fail(faults.error(403, "AccessDenied"), [5], lambda r: r.method == method)
    with pytest.raises(UnavailableError, match="Node 5: answered 403"):
        site.store.gc(**AT_ONCE)
    assert site.proxy.writes == []


def test_an_emptied_node_stops_gc(site, replaced):
    site.empty(2)
    with pytest.raises(UnavailableError, match="repair"):
        site.store.gc(**AT_ONCE)
    assert site.proxy.writes == []


@pytest.mark.parametrize("part", ["shard", "manifest"])
def test_the_old_version_stays_until_the_new_one_is_whole(site, replaced, part):
    site.delete(6, getattr(site, part)("file"))
    assert site.store.gc(**AT_ONCE).deleted == 0
    site.store.repair()
    assert site.store.gc(**AT_ONCE).deleted == 21


def test_an_upload_in_flight_is_kept(site):
    site.put("file", OLD)
    gate = hold(site, is_manifest_write)
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(site.put, "file", NEW)
        gate.wait()
        report = site.direct().gc(keep_replaced=0)
        gate.open()
    assert (report.deleted, report.kept) == (0, 14)
    assert not upload.result().degraded
    assert site.get("file") == NEW


def test_one_lease_is_waited_out_for_all_the_failed_writes_of_a_key(site, replaced, monkeypatch):
    for node in range(site.n):
        for name in site.names(node, "manifests/"):
            site.delete(node, name)
    slept = []
    clock = SimpleNamespace(
        time=time.time, monotonic=lambda: time.monotonic() + sum(slept), sleep=slept.append
    )
    monkeypatch.setattr(commits, "LEASE_SECONDS", 1000)
    monkeypatch.setattr(voiding, "time", clock)
    site.store.gc(**AT_ONCE)
    assert len(slept) == 2 and 1000 < sum(slept) <= 1250
    assert not site.names(0, "shards/")


def test_an_upload_whose_source_is_silent_shows_that_it_lives(new_site, monkeypatch):
    site = new_site(k=2, m=1, construction="rs")
    monkeypatch.setattr(commits, "HEARTBEAT_SECONDS", 0.2)
    reader, writer = os.pipe()
    with open(reader, "rb") as source, ThreadPoolExecutor() as pool:
        upload = pool.submit(site.store.put, source, "file")
        with open(writer, "wb", buffering=0) as sink:
            sink.write(NEW)
            while not any(request.is_shard for request in site.proxy.writes):
                time.sleep(0.05)
            time.sleep(8)
            assert site.direct().gc(abandon_after=6).deleted == 0
    assert upload.result().size == len(NEW)
    assert site.get("file") == NEW


def test_a_writer_that_wakes_after_gc_fails_and_harms_nothing(site):
    site.put("file", OLD)
    gate = hold(site, is_manifest_write)
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(site.put, "file", NEW)
        gate.wait()
        assert site.direct().gc(**AT_ONCE).deleted == 14
        gate.open()
    with pytest.raises(StoreError, match="abandoned"):
        upload.result()
    assert site.get("file") == OLD
    assert [found.size for found in site.store.ls()] == [len(OLD)]
    assert site.store.gc(**AT_ONCE).deleted == 7
    assert site.store.check(deep=True).healthy == 1


@pytest.mark.parametrize(("mark", "survivor"), [("suspect", NEW), ("void", OLD)], ids=["put", "gc"])
def test_either_side_can_win_the_race_but_never_both(site, mark, survivor):
    site.put("file", OLD)
    writer, collector = faults.Gate(), faults.Gate()
    site.proxy.rule = lambda r: (
        writer if is_manifest_write(r) else collector if r.name.endswith(mark) else None
    )
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(site.put, "file", NEW)
        writer.wait()
        collection = pool.submit(site.open().gc, **AT_ONCE)
        collector.wait()
        writer.open()
        acknowledged = upload.exception() is None
        if not acknowledged:  # A second gc now sees a whole new version, and must not trust it.
            assert site.direct().gc(**AT_ONCE).deleted == 0
        collector.open()
    collection.result()
    assert acknowledged == (survivor is NEW)
    assert site.get("file") == survivor
    assert site.store.check(deep=True).healthy == 1
