"""Nodes that were left over from another life of the same addresses."""

import pytest

from coopmsr_s3 import ConfigError, Store
from tests.coopmsr_s3.pools.conftest import assert_whole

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
