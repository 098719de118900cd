"""Invariant 8: objects keep their code, and nodes keep their places."""

import pytest

from coopmsr_s3 import ConfigError, UnavailableError
from coopmsr_s3._format.manifests import Manifest
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import content

DATA = content(100_000)


def assert_refused(site, config, message):
    store = site.open(config)
    site.proxy.clear()
    operations = [
        lambda: site.put("file", b"new", store),
        lambda: site.get("file", store),
        lambda: store.rm("file"),
        lambda: list(store.ls()),
        *(store.repair, store.gc, store.init, store.check),
    ]
    for operation in operations:
        with pytest.raises(ConfigError, match=message):
            operation()
    assert site.proxy.writes == []


def test_objects_keep_their_own_code(site):
    for construction, stripe_size in [("cover", "1MiB"), ("rs", 30_000), ("compact", "4KiB")]:
        store = site.open(site.config(construction=construction, stripe_size=stripe_size))
        site.put(construction, DATA, store)
    before = site.snapshot(4)
    site.empty(4)
    assert site.store.repair().healthy == 3
    assert site.snapshot(4) == before
    assert [site.get(key) for key in site.listing()] == [DATA] * 3


def test_auto_chooses_for_each_stripe(new_site):
    site = new_site(construction="auto", min_symbol=8, stripe_size=80_000)
    for size, expected in [(80_100, ["cover", "rs"]), (90_000, ["cover", "compact"])]:
        site.put("file", DATA[:size])
        assert Manifest.load(site.read(0, site.manifest("file"))).constructions == expected
        assert site.get("file") == DATA[:size]


@pytest.mark.s3
def test_reordered_nodes(site):
    site.put("file", DATA)
    config = site.config()
    config["node"][1], config["node"][5] = config["node"][5], config["node"][1]
    assert_refused(site, config, r"node 1 \(.*node-5\) is this store's node 5; node 5 ")


@pytest.mark.s3
def test_a_node_of_another_store(site, new_site):
    site.put("file", DATA)
    (other := new_site()).put("file", DATA)
    config = site.config()
    config["node"][0]["prefix"] = other.prefix(0)
    assert_refused(site, config, rf"^node 0 \(.*{other.root}/node-0\) belongs to another store")


@pytest.mark.s3
def test_another_k_and_m(site):
    site.put("file", DATA)
    assert_refused(site, site.config(k=5, m=2), r"belongs to a 4\+3 store, not 5\+2")


@pytest.mark.s3
def test_one_node_under_two_addresses(site):
    with Proxy(site.endpoint) as alias:
        config = site.config()
        config["node"][6] = {**config["node"][2], "endpoint": alias.endpoint}
        with pytest.raises(ConfigError, match=r"also listed as node [26]"):
            site.put("file", DATA, site.open(config))
        assert not any(site.snapshot().values())
        site.put("file", DATA)
        assert_refused(site, config, r"node 6 .* is this store's node 2")


@pytest.mark.s3
def test_nodes_may_move_and_be_replaced(site):
    site.put("file", DATA)
    config = site.config(site.endpoint)
    config["node"][3]["prefix"] = site.prefix(99)
    store = site.open(config)
    assert [node.state for node in store.status().nodes].count("empty") == 1
    assert store.repair().health == "healthy"
    assert site.snapshot(99)[99] == site.snapshot(3)[3]


def test_a_damaged_label_is_replaced(site):
    site.put("file", DATA)
    before = site.snapshot(1)
    site.write(1, "coopmsr-node", site.read(1, "coopmsr-node").replace(b'"node":1', b'"node":3'))
    assert site.store.repair().health == "healthy"
    assert site.snapshot(1) == before


@pytest.mark.s3
def test_a_lost_bucket_waits_for_init(site):
    site.put("file", DATA)
    config = site.config()
    config["node"][0]["bucket"] = f"new-{site.root}"
    store = site.open(config)
    report = store.repair()
    assert (report.health, report.shards_rebuilt) == ("degraded", 0)
    assert "coopmsr init" in report.nodes[0].error
    with pytest.raises(UnavailableError):
        store.gc()
    assert store.init() == [0]
    assert store.init() == []
    assert store.repair().shards_rebuilt == 2
