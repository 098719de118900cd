"""A serving store asks fewer nodes, and gives the same answers."""

from collections import Counter
from io import BytesIO

import pytest

from coopmsr_s3 import NotFoundError
from coopmsr_s3._catalog import commits, lookup
from coopmsr_s3._catalog.members import roll_call
from tests.coopmsr_s3.site import content

OLD, NEW = content(4096), content(4097)


def asked_first(store, key):
    return lookup._first_to_ask(store._roster(key), key)


@pytest.mark.s3
def test_a_small_get_takes_14_requests_and_a_put_36(new_site, monkeypatch):
    def requests_of(action, *arguments):
        site.proxy.clear()
        action("key", *arguments, store)
        return Counter(request.method for request in site.proxy.requests)

    monkeypatch.setattr(roll_call, "_LABEL_SECONDS", 600)
    site = new_site(k=8, m=4, construction="auto")
    site.put("other", OLD, store := site.open(serving=True))
    monkeypatch.setattr(commits, "LEASE_SECONDS", 600)
    for data in (OLD, NEW):
        assert requests_of(site.put, data) == {"LIST": 12, "PUT": 24}
        assert requests_of(site.get) == {"LIST": 5, "GET": 9}
        assert site.get("key", store) == data
    monkeypatch.setattr(commits, "LEASE_SECONDS", 0)
    assert requests_of(site.put, OLD) == {"LIST": 24, "PUT": 24}


@pytest.fixture
def site(new_site):
    site = new_site(k=4, m=2, construction="rs", stripe_size=256 << 10)
    site.store = site.open(serving=True)
    site.put("key", OLD)
    return site


@pytest.mark.parametrize("first", range(3))
def test_m_nodes_from_old_backups_roll_nothing_back(site, first):
    stale = site.snapshot(*{*asked_first(site.store, "key")} - {first})
    stale = dict(list(stale.items())[:2])
    site.put("key", NEW)
    site.restore(stale)
    assert site.get("key") == NEW
    site.store.rm("key")
    site.restore(stale)
    with pytest.raises(NotFoundError):
        site.get("key")


@pytest.mark.parametrize("size", [5000, 600_000])
def test_a_failed_write_that_cannot_be_read_hides_nothing(site, size):
    """Only the nodes that are asked first have its commit, and its last stripe is lost."""
    site.put("key", content(size))
    for node in set(range(site.n)) - {*asked_first(site.store, "key")}:
        site.delete(node, site.manifest("key", node))
    for node in (1, 2, 3):
        site.delete(node, site.shard("key", size // (256 << 10), node))
    selected = []
    site.store.get("key", BytesIO(), select=lambda info: selected.append(info.size) or (0, 1))
    assert selected == [len(OLD)] == [site.store.stat("key").size]
    assert site.get("key") == OLD


def test_ranges_of_an_object_that_was_overwritten(site):
    site.put("key", NEW)
    for offset, length in [(0, 0), (1, 1), (1000, 3000), (-5, None), (4096, 9)]:
        assert site.get("key", offset=offset, length=length) == NEW[offset:][:length]


def test_bad_manifests_on_the_nodes_that_are_asked_first(site):
    for node in asked_first(site.store, "key"):
        site.spoil(node, site.manifest("key", node))
    assert site.get("key") == OLD
