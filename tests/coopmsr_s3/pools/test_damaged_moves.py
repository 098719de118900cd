"""A move's new node is damaged once it has everything, and before the move ends."""

import pytest

from coopmsr_s3._rebalance import rebalancer
from coopmsr_s3._rebalance.voting import Vote
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.pools.conftest import OBJECTS, assert_whole, layout_of

pytestmark = pytest.mark.pools

NEW = 5


def grow_and_stop(site, monkeypatch, owner, name, is_due):
    real = getattr(owner, name)

    def stop(*arguments):
        return 1 / 0 if is_due(*arguments) else real(*arguments)

    site.grow(1)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(owner, name, stop)
        site.store.rebalance()
    site.store = site.open()


@pytest.fixture
def copied(new_pool, monkeypatch):
    """The site, a key of three stripes that is moving, and the nodes of its other places."""
    site = new_pool(5)
    grow_and_stop(site, monkeypatch, Vote, "decide", lambda _, own: own.epoch == 2)
    layout = layout_of(site)
    rows = {key: layout.row_of(key) for key in OBJECTS}
    is_data = {key for key in rows if any(seat.node == NEW for seat in rows[key][:3])}
    key = max(is_data, key=lambda key: len(OBJECTS[key]))
    return site, key, [seat.node for seat in rows[key] if seat.node != NEW]


@pytest.mark.parametrize("others_lost", [1, 2])
@pytest.mark.parametrize("damage", ["rotten", "short"])
def test_a_stripe_that_has_lost_a_shard_takes_the_previous_copy(copied, damage, others_lost):
    site, key, others = copied
    name = site.shard(key, 0, NEW)
    site.spoil(NEW, name) if damage == "rotten" else site.write(NEW, name, b"short")
    for node in others[-others_lost:]:
        site.delete(node, name)
    assert site.get(key) == OBJECTS[key]
    report = site.store.rebalance()
    assert (report.finished, report.shards_moved, report.shards_rebuilt) == (True, 1, others_lost)
    assert_whole(site)


def test_a_deep_check_and_a_repair_count_the_previous_copy(copied):
    site, key, others = copied
    for node in (NEW, *others[-2:]):
        site.spoil(node, site.shard(key, 0, node))
    assert site.store.check(deep=True).health == "degraded"
    assert site.store.repair(deep=True).shards_rebuilt == 3
    assert site.store.rebalance().finished
    assert_whole(site)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("other_has_it", [False, True])
def test_a_deep_repair_names_and_mends_either_node(copied, side, other_has_it):
    site, key, _ = copied
    seat = next(seat for seat in layout_of(site).row_of(key) if seat.node == NEW)
    name, node = site.shard(key, 0, NEW), seat.nodes[side]
    good = site.read(node, name)
    site.spoil(node, name)
    if not other_has_it:
        site.delete(seat.nodes[1 - side], name)
    report = site.store.repair(deep=True)
    assert [problem.nodes for problem in report.problems if problem.key] == [(node,)]
    assert site.read(node, name) == good


@pytest.mark.s3
def test_a_deep_check_that_cannot_read_the_new_node_says_so(copied):
    site = copied[0]
    site.proxy.fail(faults.error(403, "AccessDenied"), [NEW], lambda request: request.reads_shard)
    report = site.store.check(deep=True)
    assert report.health == "degraded" and report.degraded
    assert (NEW,) in {problem.nodes for problem in report.problems}


def test_a_good_copy_is_not_made_again(copied):
    site, key, others = copied
    site.delete(others[0], site.shard(key, 0, others[0]))
    assert site.store.rebalance().shards_moved == 0
    assert_whole(site)


def test_a_new_node_is_replaced_while_the_end_of_its_move_is_on_offer(new_pool, monkeypatch):
    site = new_pool(5)

    def is_due(roster, _):
        return roster.layout.epoch == 2

    grow_and_stop(site, monkeypatch, rebalancer, "announce", is_due)
    site.empty(NEW)
    assert site.store.repair().health == "healthy"
    site.grow(1)
    report = site.store.rebalance()
    assert (report.finished, report.degraded) == (True, False)
    assert_whole(site)
