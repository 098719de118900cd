import json
import shutil

import pytest

pytestmark = pytest.mark.pools


@pytest.fixture
def pool(coopmsr, tmp_path, monkeypatch):
    monkeypatch.setenv("COOPMSR_CONFIG", str(config := tmp_path / "work" / "pool.toml"))
    assert "2+1 pool of 4 nodes" in coopmsr("init", "--code", "2+1", *"abcd").stdout
    for number in range(12):
        coopmsr("put", "-", f"key-{number}", stdin=b"data")
    return config


def test_a_pool_grows_is_drained_and_drops_a_node(coopmsr, pool):
    pool.write_text(pool.read_text() + '\n[[node]]\npath = "e"\nzone = "rack-b"\n')
    status = coopmsr("status").stdout
    assert "25.0%" in status
    assert "waiting  `coopmsr rebalance` takes it in" in status
    assert "The store can lose any 1 node, or any 1 zone." in status
    assert "Would move 614 places" in coopmsr("rebalance", "--dry-run").stdout
    assert "Every node has its share" in coopmsr("rebalance").stdout
    assert "Left the store: node 0." in coopmsr("rebalance", "--drain", "0").stdout

    shutil.rmtree("b")
    assert "one more node could lose data" in coopmsr("status", code=3).stdout
    report = json.loads(
        coopmsr("rebalance", "--drop", "1", "--limit-rate", "9MB/s", "--json").stdout
    )
    assert [node["role"] for node in report["nodes"]] == ["left"] * 2 + ["serving"] * 3
    assert report["finished"]
    assert report["shards_rebuilt"]
    assert json.loads(coopmsr("status", "--json").stdout)["healthy"] == 12


def test_refusals_and_work_that_is_left_have_their_exit_codes(coopmsr, pool):
    assert "would leave 2 nodes" in coopmsr("rebalance", "--drain", "0,1", code=2).stderr
    assert "not in the store" in coopmsr("rebalance", "--drop", "9", code=2).stderr
    shutil.rmtree("a")
    assert "could lose data" in coopmsr("rebalance", "--drop", "1", code=1).stderr
    assert "Not finished" in coopmsr("rebalance", "--drain", "0", code=1).stdout
    assert "A rebalance has 768 places to move" in coopmsr("status", code=3).stdout
    coopmsr("rebalance", "--drop", "0")


def test_a_store_of_k_plus_m_has_nothing_to_do(coopmsr, site):
    site.put("key", b"data")
    before = site.snapshot()
    coopmsr("rebalance")
    assert site.snapshot() == before
    assert "Share" not in coopmsr("status").stdout
