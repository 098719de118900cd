"""One late node, or one large request, holds up nobody else."""

import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import pytest

from coopmsr_s3._catalog.members import roll_call
from coopmsr_s3._node import lateness
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3
DATA = content(5000)


def requests_to(site, node):
    return [request for request in site.proxy.requests if request.node == node]


@pytest.mark.slow_nodes
@pytest.mark.parametrize("late_with", ["anything", "shards"])
def test_gets_do_without_a_late_node_until_it_is_quick_again(site, monkeypatch, late_with):
    monkeypatch.setattr(lateness, "_FIRST_SECONDS", 600)
    store, gate, keys = site.open(serving=True), faults.Gate(), "abcd"
    for key in keys:
        site.put(key, DATA, store)
    site.proxy.fail(gate, [0], lambda request: late_with == "anything" or request.is_shard)
    assert site.get("a", store) == DATA
    before = len(requests_to(site, 0))
    assert all(site.get(key, store) == DATA for key in keys)
    assert len(requests_to(site, 0)) == before

    gate.open()
    site.proxy.clear()
    store._nodes[0].lateness._next_probe = 0
    deadline = time.monotonic() + 60
    while not any(request.is_shard for request in requests_to(site, 0)):
        assert site.get("a", store) == DATA and time.monotonic() < deadline


@pytest.mark.slow_nodes
def test_abandoned_requests_are_dropped(new_site):
    site, gate = new_site(network={"connections": 2}), faults.Gate()
    site.put("a", DATA)
    site.proxy.clear()
    site.proxy.fail(gate, [0])
    with ThreadPoolExecutor(4) as readers:
        assert set(readers.map(site.get, "a" * 24)) == {DATA}
    gate.open()
    assert not site.put("b", DATA).degraded
    assert len(requests_to(site, 0)) < 16


def test_a_small_get_does_not_wait_for_large_uploads(new_site):
    site, gate = new_site(network={"connections": 1}, stripe_size="2MiB"), faults.Gate()
    site.put("small", DATA)
    site.proxy.fail(gate, when=lambda request: request.method == "PUT" and request.is_shard)
    with ThreadPoolExecutor(2) as threads:
        upload = threads.submit(site.put, "large", content(2 << 20))
        site.proxy.wait_for(lambda: site.proxy.busy >= site.n)
        try:
            assert not threads.submit(site.store.get, "small", BytesIO()).result(60).degraded
        finally:
            gate.open()
        assert not upload.result().degraded


@pytest.mark.slow_nodes
def test_a_listing_does_without_a_late_node_whose_label_has_just_come(site, monkeypatch):
    monkeypatch.setattr(roll_call, "_LABEL_SECONDS", 600)
    site.put("a", DATA, store := site.open(serving=True))
    site.put("b", DATA, store)
    store._nodes[0].lateness.note(0)
    site.proxy.fail(gate := faults.Gate(), [0])
    with ThreadPoolExecutor() as threads:
        try:
            assert len(threads.submit(lambda: list(store.ls())).result(10)) == 2
        finally:
            gate.open()


@pytest.mark.slow_nodes
def test_a_rebuilt_range_does_without_a_late_helper_unless_it_must(new_site, monkeypatch):
    monkeypatch.setattr(lateness, "_FIRST_SECONDS", 600)
    site, data = new_site(k=2, m=2, construction="rs", stripe_size="4MiB"), content(4 << 20)
    site.put("a", data)
    site.delete(0, name := site.shard("a"))
    site.proxy.fail(gate := faults.Gate(), [1], lambda request: request.is_shard)
    with ThreadPoolExecutor() as threads:
        try:
            assert threads.submit(site.get, "a", length=9).result(10) == data[:9]
            site.proxy.requests.clear()
            assert site.get("a", length=9) == data[:9]
            assert not any(request.is_shard for request in requests_to(site, 1))
            site.delete(2, name)
            get = threads.submit(site.get, "a", length=9)
            site.proxy.wait_for(lambda: any(r.is_shard for r in requests_to(site, 1)))
        finally:
            gate.open()
    assert get.result() == data[:9]


def test_small_requests_do_not_vouch_for_large_ones(site):
    site.put("a", DATA)
    node = site.store._nodes[0]
    assert node.pool_for(0).last_progress > node.pool.last_progress
