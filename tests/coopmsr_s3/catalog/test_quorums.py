"""Invariants 1 and 2: what is acknowledged stays, whichever nodes leave or come back."""

import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from itertools import combinations

import pytest

from coopmsr_s3 import NotFoundError, UnavailableError
from coopmsr_s3._format.names import BALLOTS
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

FORBIDDEN = faults.error(403, "AccessDenied")
OLD, NEW = content(100_000, "old"), content(90_000, "new")


@pytest.mark.s3
def test_any_m_nodes_can_go(site):
    site.put("file", OLD)
    for lost in combinations(range(7), 3):
        site.proxy.fail(FORBIDDEN, nodes=lost)
        assert site.get("file") == OLD


@pytest.mark.s3
@pytest.mark.parametrize(("k", "m", "quorum"), [(4, 3, 5), (2, 4, 5), (3, 3, 4), (2, 1, 3)])
def test_writes_need_a_quorum_above_k_and_m(new_site, k, m, quorum):
    site = new_site(k=k, m=m, construction="auto")
    site.put("file", OLD)
    site.proxy.clear()
    site.proxy.fail(FORBIDDEN, nodes=range(quorum - 1, k + m))
    with pytest.raises(UnavailableError, match=f"needs {quorum} of the {k + m} nodes.*403"):
        site.put("file", NEW)
    with pytest.raises(UnavailableError):
        site.store.rm("file")
    assert site.proxy.writes == []

    site.proxy.fail(FORBIDDEN, nodes=range(quorum, k + m))
    assert site.put("file", NEW).degraded == (quorum < k + m)
    site.proxy.fail(FORBIDDEN, nodes=range(m if quorum == k + m else 1))
    assert site.get("file") == NEW

    site.proxy.clear()
    assert site.store.repair().shards_rebuilt == 2 * (k + m - quorum)
    site.empty(*range(m))
    assert site.get("file") == NEW


@pytest.mark.s3
def test_nodes_that_fail_in_different_stripes_all_count_against_the_quorum(site):
    site.put("file", OLD)
    site.proxy.fail(FORBIDDEN, when=lambda r: r.writes and r.name.endswith(f"stripe-{r.node}"))
    assert {p.nodes for p in site.put("two", content(131_072)).problems} == {(0,), (1,)}
    with pytest.raises(UnavailableError):
        site.put("file", content(131_073))
    site.proxy.clear()
    assert site.get("file") == OLD


@pytest.mark.s3
def test_a_manifest_short_of_the_quorum_is_not_acknowledged(site):
    site.put("file", OLD)
    site.proxy.fail(FORBIDDEN, nodes=[0, 1, 2], when=lambda r: r.writes and not r.is_shard)
    with pytest.raises(UnavailableError, match="may or may not"):
        site.put("file", NEW)
    assert site.get("file") in (OLD, NEW)


@pytest.mark.s3
def test_returning_nodes_neither_roll_back_nor_revive(site):
    site.put("changed", OLD)
    site.put("deleted", OLD)
    backup = site.snapshot(0, 1, 2)
    site.put("changed", NEW)
    site.store.rm("deleted")
    site.store.gc(keep_replaced=0, abandon_after=0)
    site.restore(backup)
    site.proxy.fail(FORBIDDEN, nodes=[4, 5, 6])  # Of the k that answer, one knows the truth.
    assert site.listing() == ["changed"]
    with pytest.raises(NotFoundError):
        site.get("deleted")
    with pytest.raises(UnavailableError):
        site.get("changed")

    site.proxy.clear()
    assert site.get("changed") == NEW
    assert site.store.check().unfinished_deletions == 1
    assert site.store.repair().health == "healthy"
    site.store.gc(keep_replaced=0)
    assert site.names(0) == site.names(6)
    assert site.listing() == ["changed"]


@pytest.mark.s3
@pytest.mark.slow_nodes
def test_k_old_nodes_that_answer_first_are_not_believed(new_site):
    site = new_site(k=2, m=3)
    site.put("file", OLD)
    backup = site.snapshot(0, 1)
    site.put("file", NEW)
    site.restore(backup)
    site.proxy.fail(faults.after(lambda: time.sleep(1.5)), nodes=[2, 3, 4])
    assert site.get("file") == NEW


@pytest.mark.parametrize("years", [-30, 30])
def test_order_does_not_depend_on_clocks(site, monkeypatch, years):
    site.put("file", b"first")
    with monkeypatch.context() as patch:
        wrong = time.time_ns() + years * 365 * 86400 * 10**9
        patch.setattr(time, "time_ns", lambda: wrong)
        site.put("file", b"second")
    assert site.get("file") == b"second"
    site.put("file", b"third")
    assert site.get("file") == b"third"


@pytest.mark.s3
def test_readers_see_whole_versions_under_concurrent_writers_and_gc(new_site):
    site = new_site(k=2, m=2)
    versions = [content(70_000 + number, number) for number in range(13)]
    site.put("file", versions[0])
    with ThreadPoolExecutor(3) as pool:
        writes = [pool.submit(site.put, "file", data) for data in versions[1:]]
        while not all(write.done() for write in writes):
            assert site.get("file") in versions
            site.store.gc(keep_replaced=3600)
    assert not any(write.result().degraded for write in writes)
    final = site.get("file")
    site.store.gc(keep_replaced=0)
    assert site.get("file") == final != versions[0]
    assert len(site.names(0, "shards/")) == 2
    assert not any(name.startswith("If-") for r in site.proxy.requests for name in r.headers)


def test_writers_may_race_to_start_a_store(site):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: site.put(key, key.encode()), "abcd"))
    assert site.store.check(deep=True).healthy == 4
    assert not any(site.names(node, BALLOTS) for node in range(site.n))


def test_a_read_survives_an_overwrite(site):
    site.put("file", OLD)
    other, buffer = site.direct(), BytesIO()
    site.store.get("file", buffer, progress=lambda _: site.put("file", b"new", other))
    assert buffer.getvalue() == OLD


def test_a_read_whose_version_is_collected_starts_again_or_says_so(site, tmp_path):
    other, old = site.direct(), content(600_000)  # More than is fetched ahead.

    def replace_once(_):
        if site.get("file", other) == old:
            site.put("file", NEW, other)
            other.gc(keep_replaced=0)

    site.put("file", old)
    site.store.get("file", tmp_path / "copy", progress=replace_once)
    assert (tmp_path / "copy").read_bytes() == NEW

    site.put("file", old)
    with pytest.raises(UnavailableError, match="replaced"):
        site.store.get("file", buffer := BytesIO(), progress=replace_once)
    assert buffer.getvalue() and old.startswith(buffer.getvalue())
