"""Commands that begin in one layout, and end in another."""

import shutil
import time
from io import BytesIO

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._catalog.members import attendance
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._upkeep.gc.collector import GarbageCollector
from coopmsr_s3._upkeep.job import Job
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.pools.conftest import OBJECTS, layout_of, stop_before_filling

pytestmark = pytest.mark.pools


def just_before(monkeypatch, owner, name, event):
    real = getattr(owner, name)

    def once(*arguments, **options):
        monkeypatch.setattr(owner, name, real)
        event()
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, once)


@pytest.mark.parametrize("command", ["check", "repair"])
def test_a_job_does_not_miss_what_has_moved(new_pool, monkeypatch, command):
    site = new_pool(5, {key: OBJECTS[key] for key in ("key-5", "key-20")})
    site.grow(5)
    just_before(monkeypatch, Job, "_open_object", lambda: site.open().rebalance(drain=range(5)))
    report = getattr(site.store, command)(deep=True)
    assert (report.health, report.healthy) == ("healthy", 2)
    assert not [problem for problem in report.problems if problem.key]


def test_nor_a_node_that_has_left(new_pool, monkeypatch):
    site = new_pool(6, {"key": b"data"})

    def drain():
        site.open().rebalance(drain=[0])
        shutil.rmtree(site.folder(0))

    just_before(monkeypatch, Job, "_open_object", drain)
    assert site.store.check(deep=True).health == "healthy"


def test_rot_is_named_while_other_keys_move(new_pool, monkeypatch):
    site = new_pool(6, {"key": b"data"})
    row = [seat.node for seat in layout_of(site).row_of("key")]
    site.spoil(row[0], site.shard("key", 0, row[0]))
    other = set(range(6)).difference(row)
    just_before(monkeypatch, Job, "_open_object", lambda: site.open().rebalance(drain=other))
    problems = site.store.repair(deep=True).problems
    assert [problem.nodes for problem in problems if problem.kind == "damaged"] == [(row[0],)]


def test_a_purge_says_that_the_key_is_deleted(new_pool, monkeypatch):
    site = new_pool(5, {"key": b"data"})
    site.grow(1)

    def begin_to_move():
        stop_before_filling(site, monkeypatch, drain=[0])

    just_before(monkeypatch, GarbageCollector, "collect", begin_to_move)
    with pytest.raises(UnavailableError, match="is deleted, but its versions"):
        site.open().rm("key", purge=True)
    assert site.listing() == []


@pytest.mark.s3
def test_a_write_waits_for_a_late_node_in_the_new_layout_too(new_pool, monkeypatch):
    site = new_pool(5, {"key": b"old"})
    site.grow(1)
    site.direct().rebalance(drain=[0])
    monkeypatch.setattr(attendance, "PATIENCE", 0.05)
    site.proxy.fail(faults.after(lambda: time.sleep(0.5)), [3], lambda r: r.name == LABEL)
    assert not site.store.put(BytesIO(b"new"), "key").degraded
