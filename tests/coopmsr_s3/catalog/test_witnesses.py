"""Invariant 6: a key is taken for absent only on the word of nodes that would know."""

import pytest

from coopmsr_s3 import ConfigError, NotFoundError, UnavailableError
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

DATA = content(9000)
FORBIDDEN = faults.error(403, "AccessDenied")


def assert_cannot_tell(site):
    for command in (site.listing, lambda: site.get("file"), lambda: site.store.rm("file")):
        with pytest.raises(UnavailableError):
            command()
    assert site.store.status().health == site.store.repair().health == "unavailable"


@pytest.mark.s3
@pytest.mark.parametrize(("k", "m", "emptied", "down"), [(4, 2, 4, 2), (4, 3, 3, 3), (2, 4, 3, 2)])
def test_an_empty_node_is_no_witness(new_site, k, m, emptied, down):
    site = new_site(k=k, m=m, construction="rs")
    site.proxy.fail(FORBIDDEN, nodes=range(emptied + down, k + m))
    site.put("file", DATA)
    site.empty(*range(emptied))
    site.proxy.fail(FORBIDDEN, nodes=range(emptied, emptied + down))
    assert_cannot_tell(site)


@pytest.mark.s3
def test_nor_is_it_one_until_it_is_repaired(new_site):
    site = new_site(k=2, m=2)
    site.put("file", DATA)
    site.empty(0, 1)
    site.put("other", DATA)
    assert "coopmsr-refilling" in site.names(0)
    site.proxy.fail(FORBIDDEN, nodes=[2, 3])
    assert_cannot_tell(site)
    assert site.get("other") == DATA
    site.proxy.clear()
    site.store.repair()
    site.proxy.fail(FORBIDDEN, nodes=[2, 3])
    assert site.listing() == ["file", "other"]


@pytest.mark.s3
def test_no_store_is_no_success(site):
    heard = []
    store = site.open(notify=heard.append)
    assert list(store.ls()) == []
    assert store.check(deep=True).health == store.repair().health == "unavailable"
    assert store.gc().problems
    assert ["no store is there" in problem.message for problem in heard] == [True] * 4
    with pytest.raises(NotFoundError, match="no store is there"):
        site.get("file")
    assert site.proxy.writes == []
    store.init()
    assert (store.check(deep=True).health, list(store.ls()), len(heard)) == ("healthy", [], 4)


def test_a_store_that_has_lost_only_its_labels_is_still_there(site):
    site.put("file", DATA)
    for node in range(site.n):
        site.delete(node, "coopmsr-node")
    assert (site.get("file"), site.listing()) == (DATA, ["file"])
    assert {node.state for node in site.store.repair().nodes} == {"ok"}


def test_shards_with_no_manifest_are_mentioned(site):
    site.put("file", DATA)
    for node in range(site.n):
        site.delete(node, site.manifest("file", node))
    report = site.store.check()
    assert (report.orphans, [problem.key for problem in report.problems]) == (1, ["file"])
    assert "no manifest" in report.problems[0].message


@pytest.mark.s3
def test_an_open_store_notices_a_node_that_changes_behind_it(site, new_site):
    site.put("file", DATA)
    assert site.get("file") == DATA
    site.empty(6)
    site.put("other", DATA)
    assert site.names(6)[0] == "coopmsr-node"

    (foreign := new_site()).put("file", DATA)
    site.restore(foreign.snapshot(3))
    site.proxy.clear()
    for command in (lambda: site.get("file"), lambda: site.put("new", DATA)):
        with pytest.raises(ConfigError, match=r"node 3 .* belongs to another store"):
            command()
    assert site.proxy.writes == []
