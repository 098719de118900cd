"""Invariant 3: a write that failed neither hides nor outranks one that was acknowledged."""

import time

import pytest

from coopmsr_s3 import DataLostError, UnavailableError
from coopmsr_s3._format.names import Kind, Name, parse_name
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

FORBIDDEN = faults.error(403, "AccessDenied")
OLD, NEW = content(50_000, "old"), content(60_000, "new")


def assert_stays(site, data):
    assert site.get("file") == data
    assert [found.size for found in site.store.ls()] == [len(data)]
    assert site.store.repair(deep=True).health == "healthy"
    site.store.gc(keep_replaced=0, abandon_after=0)
    assert site.get("file") == data
    for node in range(site.n):
        assert len([name for name in site.names(node) if not name.endswith(".void")]) == 3


def overwrite_with_few_manifests(site, holders):
    site.put("file", OLD)
    site.proxy.fail(
        FORBIDDEN,
        when=lambda r: r.node > 4 or (r.writes and ".manifest" in r.name and r.node not in holders),
    )
    with pytest.raises(UnavailableError, match="may or may not"):
        site.put("file", NEW)
    site.proxy.clear()


@pytest.mark.s3
@pytest.mark.parametrize("stage", ["any", "commit"])
@pytest.mark.parametrize("command", ["rm", "put"])
def test_a_fast_clock_on_one_node_does_not_outrank_a_later_put(site, monkeypatch, command, stage):
    site.put("file", OLD)
    site.proxy.fail(
        FORBIDDEN, range(1, 7), lambda r: r.writes and (stage == "any" or "manifests/" in r.name)
    )
    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(time, "time_ns", lambda now=time.time_ns: now() + 300 * 10**9)
        site.store.rm("file") if command == "rm" else site.put("file", b"failed")
    site.proxy.fail(FORBIDDEN, nodes=[0])
    site.put("file", NEW)
    site.proxy.clear()
    assert_stays(site, NEW)


@pytest.mark.s3
def test_versions_follow_the_servers_clocks(site, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda now=time.time_ns: now() + 300 * 10**9)
    site.put("file", OLD)
    assert int(parse_name(site.manifest("file")).id[:16], 16) < (time.time() + 1) * 1e6


def test_a_stray_tombstone_from_the_future_hides_nothing(site):
    site.put("file", OLD)
    site.write(0, str(Name("file", "7" * 34, Kind.TOMBSTONE)), b"")
    assert_stays(site, OLD)


def test_a_put_goes_above_a_version_from_the_future(site):
    site.store.init()
    for node in range(site.n):
        site.write(node, str(Name("file", "7" * 34, Kind.TOMBSTONE)), b"")
    site.put("file", NEW)
    assert_stays(site, NEW)


@pytest.mark.s3
@pytest.mark.parametrize("holders", [(0,), (0, 3)])
@pytest.mark.parametrize("loss", ["emptied", "down", "rotten"])
def test_an_unreadable_failed_overwrite_hides_nothing(site, holders, loss):
    overwrite_with_few_manifests(site, holders)
    if loss == "down":
        site.proxy.fail(FORBIDDEN, nodes=[1, 2])
        assert site.get("file") == OLD
        site.proxy.clear()
    if loss == "rotten":
        for node in (1, 2):
            site.spoil(node, site.shard("file"))
        assert (site.get("file"), site.store.check(deep=True).health) == (OLD, "healthy")
        site.store.repair()
    else:
        site.empty(1, 2)
    assert_stays(site, OLD)


@pytest.mark.s3
def test_a_failed_overwrite_that_is_whole_may_take_effect(site):
    overwrite_with_few_manifests(site, (0,))
    assert_stays(site, NEW)


@pytest.mark.s3
def test_an_overwrite_that_may_have_been_acknowledged_is_never_rolled_back(site):
    overwrite_with_few_manifests(site, (0, 1, 2, 3))
    site.empty(3, 4)
    with pytest.raises(DataLostError):
        site.get("file")
    assert site.store.repair().unrecoverable == 1


@pytest.mark.s3
def test_old_backups_do_not_make_a_write_look_failed(site):
    site.put("file", OLD)
    backup = site.snapshot(0, 1, 2)
    site.put("file", NEW)
    site.restore(backup)
    site.proxy.fail(FORBIDDEN, nodes=[6])
    with pytest.raises(UnavailableError):
        site.get("file")


@pytest.mark.s3
def test_a_stream_that_has_had_some_of_a_failed_write_says_what_to_do(site, tmp_path):
    site.put("file", OLD)
    site.proxy.fail(FORBIDDEN, range(1, 7), lambda r: r.writes and ".manifest" in r.name)
    with pytest.raises(UnavailableError, match="may or may not"):
        site.put("file", content(140_000))
    site.proxy.clear()
    for node in range(4):
        site.spoil(node, site.shard("file", 1, node))
    with pytest.raises(UnavailableError, match=r"Get it to a file\. `coopmsr repair --deep`"):
        site.get("file")
    site.store.get("file", tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == OLD
    site.store.repair(deep=True)
    assert_stays(site, OLD)
