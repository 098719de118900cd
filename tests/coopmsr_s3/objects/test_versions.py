"""Replaced and removed versions, until gc takes them."""

import time

import pytest

from coopmsr_s3 import DataLostError, NotFoundError
from tests.coopmsr_s3.site import content

OLD, NEW = content(100_000, 1), content(70_000, 2)


def test_versions_are_listed_and_read_until_they_are_collected(site):
    site.put("a", OLD)
    site.put_in_parts("a", NEW, OLD)
    site.store.rm("a")
    site.put("b", b"")
    deletion, joined, first, other = site.store.versions()
    assert [(v.key, v.size, v.current) for v in (deletion, joined, first, other)] == [
        ("a", None, True),
        ("a", 170_000, False),
        ("a", 100_000, False),
        ("b", 0, True),
    ]
    assert site.get("a", version=first.version) == OLD
    assert site.get("a", version=joined.version, offset=69_990, length=20) == NEW[-10:] + OLD[:10]
    for version in (deletion.version, other.version, "", "../x"):
        with pytest.raises(NotFoundError):
            site.get("a", version=version)

    site.store.gc(keep_replaced=0)
    assert list(site.store.versions("a")) == [deletion]
    with pytest.raises(NotFoundError, match="gc"):
        site.get("a", version=first.version)


def test_a_version_that_gc_has_half_taken_is_not_found_and_a_damaged_one_is_lost(site):
    site.put("a", OLD)
    shard = site.shard("a")
    site.put("a", NEW)
    current, old = site.store.versions()
    for node in range(4):
        site.spoil(node, shard)
    with pytest.raises(DataLostError):
        site.get("a", version=old.version)
    for node in range(4):
        site.delete(node, shard)
        site.delete(node, site.shard("a", node=node))
    assert list(site.store.versions()) == [current]
    with pytest.raises(NotFoundError):
        site.get("a", version=old.version)
    with pytest.raises(DataLostError):
        site.get("a", version=current.version)


def test_replacing_every_node_keeps_the_time_and_the_error_names_the_cause(new_site):
    site = new_site(k=2, m=2)
    site.put("a", OLD)
    site.put("a", NEW)
    (current, old), before = site.store.versions(), site.store.stat("a")
    time.sleep(1.1)
    for node in range(site.n):
        site.empty(node)
        site.store.repair()
        if node < 2:
            assert site.get("a", version=old.version) == OLD
            continue
        with pytest.raises(NotFoundError, match=r"Nodes 0, 1, 2.* replace.* only current") as error:
            site.get("a", version=old.version)
        assert "gc" not in str(error.value)
    assert [site.store.stat("a")] == list(site.store.ls()) == [before]
    assert list(site.store.versions()) == [current]
