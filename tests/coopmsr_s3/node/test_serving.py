"""A serving store's calls share what they learn about dead nodes."""

import pytest

from coopmsr_s3 import StoreError
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3


def test_a_serving_store_leaves_a_dead_node_alone_until_it_answers(site):
    store = site.open(serving=True)
    site.put("a", b"x", store)
    before = len(site.proxy.writes)
    site.proxy.fail(faults.reset, nodes=[2])
    for _ in range(12):
        assert site.put("a", b"x", store).degraded
    assert sum(request.node == 2 for request in site.proxy.writes[before:]) <= 1 + 3 * 2
    site.proxy.clear()
    assert any(not site.put("a", b"x", store).degraded for _ in range(2000))


@pytest.mark.parametrize("command", ["check", "repair", "rm_folder"])
def test_no_command_makes_a_serving_store_forget_a_dead_node(site, command):
    store = site.open(serving=True)
    site.put("d/a", b"x", store)
    site.proxy.fail(faults.reset, nodes=[2])
    for _ in range(4):
        store.rm("d/a")
        site.put("d/a", b"x", store)
    before = len(site.proxy.requests)
    getattr(store, command)("d/")
    site.put("d/a", b"x", store)
    asked = {(r.method, r.name) for r in site.proxy.requests[before:] if r.node == 2}
    assert asked <= {("LIST", "coopmsr-node")}  # Only the probe.


def test_upkeep_sees_at_once_that_a_node_is_back(site):
    store = site.open(serving=True)
    site.put("a", b"x", store)
    site.proxy.fail(faults.reset, nodes=[2])
    for _ in range(5):
        site.put("a", b"x", store)
    assert store.check().degraded == 1
    site.proxy.clear()
    assert store.repair().health == "healthy"


def test_gc_tries_a_node_again_whose_deletions_failed(site):
    store = site.open(serving=True)
    for _ in range(4):
        site.put("a", b"x", store)
    site.proxy.fail(faults.error(500), [2], lambda request: request.method == "DELETE")
    with pytest.raises(StoreError, match="answered 500"):
        store.gc(keep_replaced=0)
    site.proxy.clear()
    assert store.gc(keep_replaced=0).deleted
