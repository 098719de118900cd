"""Short requests skip the watchdog, and still no disk can hang or fool the store."""

import fcntl
import threading
from io import BytesIO

import pytest

from coopmsr_s3._catalog.members import attendance
from coopmsr_s3._node import hurry
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.index.access import Change
from coopmsr_s3._node.folder.watchdog import Watchdog
from tests.coopmsr_s3.site import content

SIZES = [5000, 200_000]  # In the index, and in files.


@pytest.fixture(params=SIZES)
def data(request):
    return content(request.param)


@pytest.fixture
def site(new_site, data):
    site = new_site(stripe_size="1MiB")
    site.store = site.open(serving=True)
    site.put("key", data)
    return site


def test_a_small_get_wakes_no_thread_for_each_node(site, data, monkeypatch):
    monkeypatch.setattr(hurry, "_STALL_SECONDS", 120)
    monkeypatch.setattr(Watchdog, "run", None)
    assert site.get("key") == data
    assert site.get("key", offset=1200, length=1500) == data[1200:2700]


@pytest.mark.parametrize("harm", ["spoil", "delete"])
def test_a_bad_shard_is_reported_once(site, data, harm):
    getattr(site, harm)(1, site.shard("key", node=1))
    (problem,) = site.store.get("key", copy := BytesIO()).problems
    assert (copy.getvalue(), problem.nodes) == (data, (1,))


def test_a_folder_that_was_emptied_is_seen_to_be(site, data):
    site.empty(0)
    (problem,) = site.store.get("key", copy := BytesIO()).problems
    assert (copy.getvalue(), problem.kind) == (data, "missing")


@pytest.mark.slow_nodes
@pytest.mark.parametrize("data", [content(5000)], ids=["small"])
@pytest.mark.parametrize("how", ["locked", "blocked"])
def test_a_disk_that_hangs_under_an_open_index_holds_up_one_get(site, data, how):
    with site.hanging(0, how):
        assert site.get("key") == data
        assert site.places.late() >= {0}
        threads = threading.active_count()
        assert all(site.get("key") == data for _ in range(30))
        assert threading.active_count() < threads + 30


def test_readers_go_on_when_their_shared_thread_stalls():
    def read(node):
        return node != 1 or released.wait(120)

    released, shared = threading.Event(), hurry.Hurry()
    assert shared.ask(read, [0, 1, 2]) == {0: True}
    assert [shared.suits(node) for node in range(3)] == [True, False, True]
    assert shared.ask(read, [0, 2]) == {0: True, 2: True}
    released.set()
    shared.close()
    assert shared.ask(read, [0]) == {}


@pytest.mark.slow_nodes
@pytest.mark.parametrize("data", [content(5000)], ids=["small"])
def test_a_small_write_that_was_given_up_never_lands(site, data, monkeypatch):
    monkeypatch.setattr(attendance, "PATIENCE", 0.1)
    config = site.config()
    config["network"] |= {"timeout": 1, "attempts": 1}
    site.put("key", data, store := site.open(config, serving=True))
    before, bucket = site.names(0), store._nodes[0]._bucket
    with files.opened(site.layout(0).home) as home:
        fcntl.flock(home, fcntl.LOCK_EX)
        queued = bucket.write_soon("late", b"x")
        (problem,) = site.put("other", data, store).problems
        assert problem.nodes == (0,) and "has a disk that hangs" in problem.message
        assert queued.cancel()
    assert bucket._committer.submit(Change("absent")).result(120)
    assert site.names(0) == before and site.get("other") == data
