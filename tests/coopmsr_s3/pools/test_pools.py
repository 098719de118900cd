"""A pool at rest."""

import os
import shutil
from io import BytesIO
from pathlib import Path

import pytest

from coopmsr_s3 import ConditionError, ConfigError, Store, UnavailableError
from coopmsr_s3._format.names import LABEL
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.pools.conftest import OBJECTS, assert_whole, layout_of, shards_on

pytestmark = pytest.mark.pools


def nodes_of(site, key):
    return [seat.node for seat in layout_of(site).row_of(key)]


def test_every_kind_of_command(new_pool, tmp_path):
    site = new_pool()
    store = site.store
    assert all(shards_on(site, node) for node in range(8))
    site.put_in_parts("parts", b"a" * 9000, b"b")
    store.put(BytesIO(b"first"), "once", if_absent=True)
    with pytest.raises(ConditionError):
        store.put(BytesIO(b"second"), "once", if_absent=True)
    (tmp_path / "in").mkdir()
    for name in "abc":
        (tmp_path / "in" / name).write_text(name)
    assert store.put_folder(tmp_path / "in", "folder").done == 3
    assert store.put_folder(tmp_path / "in", "folder").unchanged == 3
    assert store.get_folder("folder", tmp_path / "out").done == 3
    assert store.rm_folder("folder", purge=True).done == 3
    store.rm("once")
    assert [version.size for version in store.versions("once")] == [None, 5]
    assert store.gc(keep_replaced=0).deleted
    assert_whole(site, OBJECTS | {"parts": b"a" * 9000 + b"b"})


def test_emptied_nodes_are_filled_again(new_pool):
    site = new_pool()
    before = site.snapshot()
    site.empty(1, 7)
    assert site.open().status().may_lose_nodes == 0
    assert site.store.repair().health == "healthy"
    assert site.snapshot() == before


def test_messages_name_nodes_and_not_places(new_pool):
    site = new_pool()
    key = next(key for key in list(OBJECTS)[1:] if nodes_of(site, key)[0] > 4)
    node = nodes_of(site, key)[0]
    site.delete(node, site.shard(key, node=node))
    report = site.store.check()
    for problems in (report.problems, site.store.get(key, BytesIO()).problems):
        assert [(p.nodes, f"node {node}" in p.message) for p in problems] == [((node,), True)]
    assert [status.index for status in report.nodes if status.bad_shards] == [node]


def test_m_counts_among_a_keys_own_nodes(new_pool):
    site = new_pool(nodes=12, placing=lambda node: {"zone": f"rack-{node % 3}"})
    report = site.store.status()
    assert (report.may_lose_nodes, report.may_lose_zones) == (2, 1)
    assert sum(node.share for node in report.nodes) == pytest.approx(1)
    for node in range(0, 12, 3):
        shutil.rmtree(site.folder(node))
    site.reopen()
    assert {key: site.get(key) for key in site.listing()} == OBJECTS
    shutil.rmtree(site.folder(1))
    site.reopen()
    with pytest.raises(UnavailableError, match="needs 3 of the"):
        site.listing()
    assert site.store.status().health == "unavailable"


def test_gc_does_what_it_can_without_a_node(new_pool):
    site = new_pool()
    spared = {key for key in OBJECTS if 7 in nodes_of(site, key)}
    for key in OBJECTS:
        site.put(key, b"new")
    shutil.move(site.folder(7), site.root / "away")
    site.reopen()
    with pytest.raises(UnavailableError, match="left alone the keys that are on node 7"):
        site.store.gc(keep_replaced=0)
    assert {version.key for version in site.store.versions() if not version.current} == spared


def test_gc_frees_strays_and_readers_ignore_them(new_pool):
    site = new_pool()
    own = nodes_of(site, "key-1")
    stranger = min(set(range(8)) - set(own))
    stray = site.manifest("key-1", own[0])
    copy = site.read(own[0], stray)
    site.store.rm("key-1")
    site.store.gc(keep_replaced=0, keep_deletions=0)
    site.write(stranger, stray, copy)
    assert "key-1" not in site.listing()
    assert site.store.gc(dry_run=True).deleted == site.store.gc().deleted == 1
    assert stray not in site.names(stranger)


def test_a_damaged_layout_is_read_elsewhere_and_mended(new_pool):
    site = new_pool()
    before, layout = site.snapshot(), layout_of(site)
    for node in range(1, 8):
        site.spoil(node, str(layout.stamp_of(node)))
    assert site.get("key-3", site.open()) == OBJECTS["key-3"]
    site.open().repair()
    assert site.snapshot() == before
    for node in range(8):
        site.spoil(node, str(layout.stamp_of(node)))
    before = site.snapshot()
    for command in (Store.gc, Store.repair, Store.rebalance, lambda store: store.stat("key-3")):
        with pytest.raises(UnavailableError, match="newer layout"):
            command(site.open())
    assert site.snapshot() == before


def test_only_init_starts_a_pool(new_site):
    site = new_site(k=2, m=2, nodes=5)
    for command in (lambda: site.put("key", b"data"), site.store.rebalance):
        with pytest.raises(UnavailableError, match="coopmsr init"):
            command()
    assert not any(site.names(node) for node in range(5))
    assert site.store.status().health == "unavailable"


def test_nodes_in_another_order_are_refused(new_pool):
    site = new_pool()
    config = site.config()
    config["node"][2], config["node"][6] = config["node"][6], config["node"][2]
    with pytest.raises(ConfigError, match="is this store's node 6"):
        site.open(config).gc()


def test_a_config_that_lacks_nodes_says_so(new_pool):
    site = new_pool(nodes=6)
    config = site.config()
    del config["node"][5]
    stale = site.open(config)
    key = next(key for key in OBJECTS if 5 in nodes_of(site, key))
    assert site.get(key, stale) == OBJECTS[key]
    receipt = site.put(key, b"new", stale)
    assert "node 5 (no address) is in the store's layout" in receipt.problems[0].message
    with pytest.raises(ConfigError, match="has had 6 nodes"):
        stale.rebalance()
    stale.reload(site.config())
    assert not site.put(key, b"newer", stale).degraded


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda config: config["code"].update(k=2), "k and m are fixed"),
        (lambda config: config["node"].pop(), "has had 8 nodes"),
        (lambda config: config["node"].reverse(), "is this store's node"),
        (
            lambda config: config["node"][1].update(path="/no/such/disk"),
            "cannot use the new node 1",
        ),
        (lambda config: config["node"][1].update(capacity="big"), "is not a size"),
    ],
)
def test_a_wrong_config_is_not_reloaded(new_pool, change, complaint):
    site = new_pool(objects={"key": b"data"})
    change(config := site.config())
    with pytest.raises(ConfigError, match=complaint):
        site.store.reload(config)
    assert site.store.status().health == "healthy"


def test_a_replacement_is_reloaded(new_pool):
    site = new_pool()
    (site.root / "new").mkdir()
    config = site.config()
    config["node"][3]["path"] = str(site.root / "new")
    site.store.reload(config)
    assert site.store.repair().shards_rebuilt == len(shards_on(site, 3))


def test_a_reload_lets_go_of_a_disk_that_has_left(new_pool):
    def open_files():
        paths = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
        return sum(Path(path).is_relative_to(site.folder(5)) for path in paths)

    site = new_pool(6, {"key": b"data"})
    site.store.rebalance(drain=[5])
    assert open_files()
    config = site.config()
    config["node"][5]["left"] = True
    site.store.reload(config)
    assert site.store.check().healthy == 1
    assert not open_files()


@pytest.mark.s3
@pytest.mark.pools(3600)
@pytest.mark.parametrize("serving", [False, True])
def test_a_get_or_a_put_takes_no_more_requests(new_pool, serving):
    counts = []
    for nodes in (5, 9):
        site = new_pool(nodes, objects={})
        store = site.open(serving=serving)
        for step in (lambda: site.put("key", b"data", store), lambda: site.get("key", store)) * 2:  # noqa: B023
            site.proxy.clear()
            step()
            counts.append(sum(r.name != LABEL or not serving for r in site.proxy.requests))
    assert counts[6] <= counts[2]
    assert counts[7] <= counts[3]


@pytest.mark.s3
@pytest.mark.slow_nodes
def test_a_listing_does_not_wait_for_a_zone_that_hangs(new_pool):
    site = new_pool(12, {"key": b"data"}, placing=lambda node: {"zone": str(node % 3)})
    site.proxy.fail(faults.hang, nodes=range(0, 12, 3))
    problems = []
    assert [info.key for info in site.open(notify=problems.append).ls()] == ["key"]
    assert ["left behind" in problem.message for problem in problems] == [True] * 4


@pytest.mark.s3
def test_a_new_client_finds_the_layout_past_nodes_that_fail(new_pool):
    site = new_pool(objects={"key": b"data"})
    site.proxy.fail(faults.reset, nodes=[6, 7])
    assert site.get("key", site.open()) == b"data"


@pytest.mark.parametrize("placing", [{"zone": "rack"}, {"capacity": 1 << 30}])
def test_a_config_that_has_lost_its_zones_or_weights_is_told(new_pool, placing):
    site, problems = new_pool(6, {}, placing=lambda _: placing), []
    ((key, value),), site.placing = placing.items(), lambda _: {}
    store = site.open(notify=problems.append)
    for command in (store.init, lambda: store.rebalance(dry_run=True)):
        problems.clear()
        command()
        assert any(f"`{key}`" in p.message and f"node 5: {value!r}" in p.message for p in problems)
