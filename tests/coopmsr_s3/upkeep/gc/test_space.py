"""gc frees all that it should, and costs nothing where there is nothing to free."""

import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from types import SimpleNamespace

import pytest

from coopmsr_s3 import NotFoundError, StoreError, UnavailableError
from coopmsr_s3._catalog import commits
from coopmsr_s3._upkeep.gc import plan
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

DATA = content(70_000)
AT_ONCE = {"keep_replaced": 0, "abandon_after": 0, "keep_deletions": 0}


def kinds(site):
    names = (name for node in range(site.n) for name in site.names(node, "manifests/"))
    return {name.rpartition(".")[2] for name in names}


def test_each_version_ages_from_its_successor(site):
    for data in (b"1", b"2"):
        site.put("a", data)
    time.sleep(6)
    for data in (b"3", b"4"):
        site.put("a", data)
    site.store.gc(keep_replaced=5)
    assert [site.get("a", version=v.version) for v in site.store.versions()] == [b"4", b"3", b"2"]


@pytest.mark.s3
def test_a_tombstone_is_collected_in_steps(site, monkeypatch):
    site.put_in_parts("a", DATA)
    site.store.rm("a")
    site.store.gc(keep_replaced=0)
    assert kinds(site) == {"deleted"}
    site.proxy.clear()
    planned = site.store.gc(dry_run=True, **AT_ONCE)
    assert site.store.gc(**AT_ONCE) == planned
    steps = [(r.method, r.name.rpartition(".")[2]) for r in site.proxy.writes if r.node == 0]
    assert steps == [
        ("PUT", "suspect"),
        ("PUT", "swept"),
        ("DELETE", "suspect"),
        ("DELETE", "deleted"),
    ]
    assert (site.store.gc(**AT_ONCE).deleted, site.store.check().health) == (0, "healthy")
    monkeypatch.setattr(plan, "MARK_SECONDS", 0)
    site.store.gc()
    assert site.names(0) == site.names(6) == ["coopmsr-node"]
    site.put("a", b"again")
    assert site.get("a") == b"again"


@pytest.mark.s3
def test_a_commit_that_arrives_after_its_tombstone_was_collected_revives_nothing(site):
    site.store.init()
    site.proxy.clear()
    gate = faults.Gate()
    site.proxy.fail(gate, [0], lambda r: r.method == "PUT" and ".manifest" in r.name)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(site.put, "a", b"")
        gate.wait()
        site.proxy.wait_for(lambda: site.proxy.busy == 1 and len(site.proxy.writes) == 2 * site.n)
        site.direct().rm("a")
        site.direct().gc(**AT_ONCE)
        assert kinds(site) == {"swept"}
        gate.open()
    writing.result()
    assert site.listing() == []
    with pytest.raises(NotFoundError):
        site.get("a")


@pytest.mark.s3
def test_a_commit_that_outlasts_the_mark_of_gc_voids_itself(site, monkeypatch):
    monkeypatch.setattr(plan, "MARK_SECONDS", 0)
    monkeypatch.setattr(commits, "LONG_WRITE_SECONDS", 0)
    site.put("a", b"old")
    site.proxy.fail(gate := faults.Gate(), when=lambda r: ".manifest" in r.name)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(site.put, "a", DATA)
        gate.wait()
        for _ in range(2):
            site.direct().gc(**AT_ONCE)
        assert "void" not in kinds(site)
        gate.open()
    with pytest.raises(StoreError, match="abandoned"):
        writing.result()
    assert site.get("a") == b"old"


@pytest.mark.s3
def test_with_a_node_down_a_long_put_needs_a_shard_from_its_start(site, monkeypatch):
    monkeypatch.setattr(commits, "Stopwatch", lambda _: SimpleNamespace(seconds=3600))
    site.proxy.fail(faults.reset, nodes=[0])
    with pytest.raises(UnavailableError, match="Node 0"):
        site.put("a", DATA)
    assert site.listing() == []
    an_hour_after_the_shards = SimpleNamespace(monotonic=lambda: time.monotonic() + 3600)
    monkeypatch.setattr(commits, "time", an_hour_after_the_shards)
    site.put("a", DATA)
    assert site.get("a") == DATA


@pytest.mark.s3
def test_with_nothing_to_free_gc_only_scans(site):
    for key in ("joined", "replaced", "removed"):
        site.put_in_parts(key, DATA, b"", b"x")
    site.put("replaced", b"new")
    site.store.rm("removed")
    site.store.begin_upload("open").put_part(1, BytesIO(b"x"))
    assert site.store.gc().deleted
    site.proxy.clear()
    assert site.store.gc().deleted == 0
    assert {r.name for r in site.proxy.requests} == {
        *("coopmsr-node", "manifests/", "shards/", "parts/", "uploads/")
    }
