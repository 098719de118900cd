"""From the same disks, our reconstructor puts on a node only what Swift's own would put there."""

import itertools
from pprint import pformat
from types import SimpleNamespace

import pytest

from tests.coopmsr_swift.cluster import OURS, STOCK
from tests.coopmsr_swift.disks import changes, read_disks, restore_disks
from tests.coopmsr_swift.histories import History

MOST_PASSES = 10


@pytest.fixture(scope="module")
def daemons(running_cluster):
    with running_cluster.reconstructor(STOCK) as stock, running_cluster.reconstructor(OURS) as ours:
        yield SimpleNamespace(stock=stock, ours=ours)


def settle(cluster, order, make_pass):
    """Have each device make a pass, in rounds, until a round changes nothing."""
    for rounds in itertools.count():
        assert rounds < MOST_PASSES
        before = read_disks(cluster)
        for device in order:
            make_pass(device, rounds)
        if read_disks(cluster) == before:
            return before, rounds


def stock_outcomes(cluster, stock, disks, device, seed, place):
    """What stock leaves in `place` when `device` makes a pass from `disks`.

    It gets that object alone, since a stale one would end its session. It gets a second pass, since
    over a tombstone its first brings no `.meta`. And it is run as if every node were a partner.
    """
    for everyone_is_a_partner in (False, True):
        restore_disks(cluster, {p: files for p, files in disks.items() if p.name == place.name})
        for _ in range(2):
            stock(device, seed, everyone_is_a_partner)
            yield read_disks(cluster).get(place, {})


def checked(cluster, daemons, stock_end):
    """Our pass over a device. What it leaves anywhere is stock's, in the end or from this state."""
    disks = read_disks(cluster)

    def make_pass(device, seed):
        nonlocal disks
        before = disks
        daemons.ours(device, seed)
        disks = read_disks(cluster)
        for place, files in changes(before, disks).items():
            if files != stock_end.get(place, {}):
                outcomes = stock_outcomes(cluster, daemons.stock, before, device, seed, place)
                assert files in outcomes, f"{device} to {place}, over {before.get(place)}"
                restore_disks(cluster, disks)

    return make_pass


def compare(cluster, daemons, seed):
    history = History(cluster, seed)
    print(pformat(history.story, width=200))
    order, start = history.order_of_devices(), read_disks(cluster)
    stock_end, stock_passes = settle(cluster, order, daemons.stock)
    restore_disks(cluster, start)
    our_end, our_passes = settle(cluster, order, checked(cluster, daemons, stock_end))
    assert changes(stock_end, our_end) == changes(our_end, stock_end) == {}
    assert our_passes <= stock_passes
    return len(cluster.link.of("PUT"))


@pytest.mark.distribution
def test_a_few_histories(cluster, daemons):
    delivered = 0
    for seed in range(3):
        cluster.wipe()
        delivered += compare(cluster, daemons, seed)
    assert delivered  # beside a session, so not all went the stock way


@pytest.mark.certify
@pytest.mark.parametrize("seed", range(200))
def test_many_histories(cluster, daemons, seed):
    compare(cluster, daemons, seed)
