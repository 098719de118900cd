"""Invariant 4: kill -9 at every request that changes a node, in each command that makes one."""

import multiprocessing
import os
from io import BytesIO
from itertools import count

import pytest

from coopmsr_s3 import NotFoundError, Store
from coopmsr_s3._places import lease
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3

OLD, NEW = content(3000, "old"), content(5000, "new")
AT_ONCE = {"keep_replaced": 0, "abandon_after": 0}
LEASE_SECONDS = 0.02
COMMANDS = {
    "put": lambda store: store.put(BytesIO(NEW), "file"),
    "rm": lambda store: store.rm("file"),
    "repair": lambda store: store.repair(),
    "gc": lambda store: store.gc(**AT_ONCE),
    "drain": lambda store: store.rebalance(drain=[0]),
    "drop": lambda store: store.rebalance(drop=[0]),
}


@pytest.fixture
def small(new_site):
    return new_site(k=2, m=2, stripe_size=4096)


def run(environment, config, command):
    os.environ.update(environment)
    lease.LAYOUT_SECONDS = LEASE_SECONDS
    COMMANDS[command](Store(config))


def kills(site, server, command, stride=1):
    """Yield after each run of the command, killed a `stride` of writes later than the run before. A
    kill at a read leaves the nodes as one at the next write does.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "coopmsr_s3._node.s3.bucket"])
    start = site.snapshot()
    for allowed in count(stride - 1, stride):
        process = context.Process(target=run, args=(server.environment, site.config(), command))
        site.proxy.clear()

        def rule(_, allowed=allowed, process=process):
            if len(site.proxy.writes) > allowed:
                process.kill()
                return faults.reset

        with site.proxy.changed:  # No request is judged before the process has an id.
            site.proxy.rule = rule
            process.start()
        process.join()
        site.proxy.settle()
        if process.exitcode == 0:
            assert allowed >= 2 * site.n
            return
        assert process.exitcode == -9
        yield
        site.restore(start)


def read(site, store, key="file"):
    try:
        return site.get(key, store)
    except NotFoundError:
        return None


def assert_only_holds(site, store, data):
    store.gc(**AT_ONCE)
    assert store.check(deep=True).health == "healthy"
    assert read(site, store) == data
    stripes = -(-len(data or b"") // 4096)
    assert [len(site.names(node, "shards/")) for node in range(site.n)] == [stripes] * site.n


def test_put(small, server):
    store = small.direct()
    small.put("file", OLD)
    seen = set()
    for _ in kills(small, server, "put"):
        seen.add(visible := read(small, store))
        store.gc(**AT_ONCE)
        assert read(small, store) == visible
        small.empty(0, 1)
        assert read(small, store) in (OLD, NEW)
        COMMANDS["put"](store)
        assert_only_holds(small, store, NEW)
    assert seen == {OLD, NEW}


def test_the_put_that_starts_a_store(new_site, server):
    site = new_site(k=1, m=1, construction="rs", stripe_size=4096)
    store = site.direct()
    for _ in kills(site, server, "put"):
        assert read(site, store) in (None, NEW)
        COMMANDS["put"](store)
        assert_only_holds(site, store, NEW)


def test_rm(small, server):
    store = small.direct()
    small.put("file", OLD)
    seen = set()
    for _ in kills(small, server, "rm"):
        seen.add(read(small, store))
        store.rm("file")
        assert_only_holds(small, store, None)
    assert seen == {OLD, None}


def test_repair(small, server):
    store = small.direct()
    small.put("file", NEW)
    whole = small.snapshot()
    small.empty(0, 3)
    for _ in kills(small, server, "repair"):
        assert read(small, store) == NEW
        left = 4 - len(small.names(0, "shards/") + small.names(3, "shards/"))
        assert store.repair().shards_rebuilt == left
        assert small.snapshot() == whole


def test_gc(new_site, server):
    site = new_site(k=2, m=1, construction="rs", stripe_size=4096)
    store = site.direct()
    site.put("file", b"replaced")
    site.put("file", OLD)
    site.put("file", b"never committed")
    for node in range(site.n):
        site.delete(node, site.manifest("file", node))
    for _ in kills(site, server, "gc"):
        assert store.check(deep=True).healthy == 1
        assert_only_holds(site, store, OLD)


@pytest.mark.pools(LEASE_SECONDS)
@pytest.mark.parametrize("command", ["drain", "drop"])
@pytest.mark.parametrize("stride", [11, pytest.param(1, marks=pytest.mark.certify)])
def test_rebalance(new_site, server, command, stride):
    site = new_site(k=1, m=1, construction="rs", stripe_size=4096)
    site.put("file", NEW)
    site.grow(1)
    if command == "drop":
        site.grow(1)
        assert site.store.rebalance().finished
    for _ in kills(site, server, command, stride):
        with site.direct() as store:
            assert read(site, store) == NEW
            assert COMMANDS[command](store).finished
            assert store.check(deep=True).healthy == 1
        assert sum(len(site.names(node, "shards/")) for node in range(1, site.n)) == 4
