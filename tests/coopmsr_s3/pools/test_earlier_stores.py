"""Nodes that were left over from another life of the same addresses."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import pytest

from coopmsr_s3 import ConfigError, Store, UnavailableError
from coopmsr_s3._catalog.members.following import _adopt_from
from coopmsr_s3._format.layouts import nodes_in
from coopmsr_s3._places import lease
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.pools.conftest import assert_whole, layout_of

pytestmark = [pytest.mark.pools, pytest.mark.s3]


def assert_refused_until_emptied(site, own_config, complaint):
    before = site.snapshot(*range(9))
    for command in (Store.rebalance, Store.gc, Store.repair):
        with pytest.raises(ConfigError, match=complaint):
            command(site.open())
    with pytest.raises(ConfigError, match=complaint):
        site.open(own_config).reload(site.config())
    assert site.snapshot(*range(9)) == before
    site.empty(6, 7, 8)
    site.store = site.open()
    assert site.store.rebalance().finished
    assert_whole(site, {"key": b"data"})


@pytest.mark.parametrize("own_nodes", [5, 6])
@pytest.mark.parametrize("was_grown", [False, True])
def test_a_store_that_was_started_again_is_another(new_pool, was_grown, own_nodes):
    site = new_pool(5 if was_grown else 9, {"trial": b"data"})
    if was_grown:
        site.grow(4)
        site.store.rebalance()
    site.empty(*range(6))
    own = site.config()
    del own["node"][own_nodes:]
    site.open(own).init()
    site.put("key", b"data", site.open(own))
    assert_refused_until_emptied(site, own, "another store")


@pytest.mark.parametrize(("drained", "is_a_pool"), [((), False), ((0, 1, 2), False), ((), True)])
def test_a_store_that_was_rolled_back_refuses_the_nodes_that_were_not(new_pool, drained, is_a_pool):
    site = new_pool(5, {"key": b"old"})
    own, backup = site.config(), site.snapshot()
    site.grow(4)
    site.store.rebalance(drain=drained)
    site.restore(backup | {5: {}})
    site.put("key", b"data", site.open(own))
    if is_a_pool:
        own["node"].append(site.config()["node"][5])
        site.open(own).rebalance()
    assert_refused_until_emptied(site, own, "layout that the other nodes never had")


@pytest.fixture
def left_over(new_pool):
    """The site, its own config, and a key that an earlier pool has wholly on the other nodes."""
    site = new_pool(14, {})
    layout = layout_of(site)
    key = next(key for key in map(str, range(999)) if min(nodes_in(layout.row_of(key))) >= 5)
    site.put(key, b"trial")
    site.empty(*range(5))
    own = site.config()
    del own["node"][5:]
    site.put(key, b"data", site.open(own))
    return site, own, key


@pytest.mark.parametrize("down", [(), (0,)])
def test_a_key_that_lies_wholly_on_nodes_that_were_left_over(left_over, down):
    site, _, key = left_over
    site.proxy.fail(faults.reset, down)
    before = site.snapshot()
    for command in (lambda s: site.get(key, s), lambda s: site.put(key, b"", s), Store.rebalance):
        with pytest.raises(ConfigError, match="mixes stores"):
            command(site.open())
    assert site.snapshot() == before


def read_if_allowed(site, key, store):
    with suppress(ConfigError, UnavailableError):
        return site.get(key, store)


def test_no_thread_gets_past_that(left_over):
    site, _, key = left_over
    with ThreadPoolExecutor(8) as pool:
        reads = pool.map(partial(read_if_allowed, site, key), [site.open()] * 120)
        assert b"trial" not in set(reads)


def test_an_open_store_keeps_to_its_own_nodes_through_an_outage(left_over):
    site, own, key = left_over
    store = site.open(own)
    assert site.get(key, store) == b"data"
    site.proxy.fail(faults.reset, range(5, 14))
    store.reload(site.config())
    site.proxy.fail(faults.reset, range(5))
    time.sleep(2 * lease.LAYOUT_SECONDS)
    assert [read_if_allowed(site, key, store) for _ in range(2)] == [None] * 2
    site.proxy.clear()
    assert site.get(key, store) == b"data"


def test_a_late_answer_brings_no_other_stores_layout(left_over):
    site, own, key = left_over
    store = site.open(own)
    assert site.get(key, store) == b"data"
    store._nodes.reconfigure(site.open()._nodes.config)
    _adopt_from(store._nodes, store._nodes[13], None)
    assert site.get(key, store) == b"data"


def test_an_idle_client_finds_its_pool_when_its_first_nodes_serve_another_store(new_pool):
    site = new_pool(5, {"key": b"data"})
    first, idle = site.config(), site.open()
    assert site.get("key", idle) == b"data"
    site.grow(5)
    idle.reload(site.config())
    site.store.rebalance(drain=range(5))
    site.empty(*range(5))
    site.put("key", b"other", site.open(first))
    assert site.get("key", idle) == b"data"


@pytest.mark.parametrize("reused", [1, 3])
def test_nodes_that_have_left_may_serve_another_store(new_pool, reused):
    """The last node has left too, and so gives a layout in which they had not."""
    objects = {str(number): b"data" for number in range(20)}
    site = new_pool(11, objects)
    site.store.rebalance(drop=[10])
    site.store.rebalance(drain=range(reused))
    site.empty(*range(reused))
    other = site.config()
    other["node"][reused:] = [site.table(20 + number, None) for number in range(5 - reused)]
    site.open(other).init()
    assert {key: site.get(key, site.open()) for key in objects} == objects


def is_a_layout(request):
    return request.method == "PUT" and ".layout-" in request.name


@pytest.mark.parametrize(
    ("nodes", "code"), [(range(5), {}), (range(1, 6), {}), (range(7), {}), (range(7), {"k": 5})]
)
def test_a_start_that_was_cut_short_is_not_taken_for_another(new_site, nodes, code):
    site = new_site(k=3, m=2, nodes=8, construction="rs")
    site.proxy.fail(faults.error(507), [7], when=is_a_layout)
    with pytest.raises(UnavailableError):
        site.store.init()
    site.proxy.clear()
    other = site.config(**code)
    other["node"] = [other["node"][number] for number in nodes]
    with pytest.raises(ConfigError, match="another config was begun on nodes 0, 1, 2, 3, 4"):
        site.open(other).init()
    if len(nodes) == 5:
        with pytest.raises(ConfigError, match="another config was begun"):
            site.put("key", b"data", site.open(other))
    site.open().init()
    assert_whole(site, {})


def test_a_node_that_takes_no_write_leaves_the_others_free(new_site):
    site = new_site(k=3, m=2, nodes=8)
    site.proxy.fail(faults.error(403, "AccessDenied"), [7], when=lambda request: request.writes)
    with pytest.raises(UnavailableError, match=r"needs 8 of the 8 nodes, and has 7\. Node 7"):
        site.store.init()
    site.n = 7
    site.store = site.open()
    site.store.init()
    assert_whole(site, {})


def test_of_two_configs_that_race_to_start_a_pool_one_is_refused(new_site):
    site = new_site(k=3, m=2, nodes=7)
    other = site.config(site.endpoint)
    del other["node"][6]
    site.proxy.fail(gate := faults.Gate(), when=is_a_layout)
    with ThreadPoolExecutor() as pool:
        starting = pool.submit(site.store.init)
        gate.wait()
        try:
            with pytest.raises(ConfigError, match="another config was begun"):
                site.open(other).init()
        finally:
            gate.open()
        starting.result()
    assert_whole(site, {})
