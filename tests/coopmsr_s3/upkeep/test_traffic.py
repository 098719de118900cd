"""What a repair reads, counted outside the product, at a proxy in front of the server."""

import re
from fractions import Fraction

import pytest

from coopmsr import Code
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3


def lose(site, lost, size):
    """Store one stripe and empty some nodes. Return what they held, and the shard size."""
    site.put("file", content(size))
    before = site.snapshot(*lost)
    shard_size = len(site.read(0, site.shard("file")))
    site.empty(*lost)
    site.proxy.clear()
    return before, shard_size


def bytes_asked(site):
    asked = {}
    for read in site.proxy.shard_reads:
        first, last = map(
            int, re.findall(r"\d+", read.headers.get("Range", "")) or (0, read.sent - 1)
        )
        asked.setdefault(read.node, []).extend(range(first, last + 1))
    return {node: sorted(offsets) for node, offsets in asked.items()}


@pytest.mark.parametrize(
    ("k", "m", "construction", "lost", "read", "exchanged"),
    [
        (4, 3, "cover", (4, 5), Fraction(10, 3), Fraction(2, 3)),
        (4, 3, "cover", (2, 4), Fraction(10, 3), Fraction(2, 3)),
        (4, 3, "cover", (3, 6), Fraction(10, 3), Fraction(2, 3)),
        (4, 3, "cover", (3,), 2, 0),
        (3, 3, "paper", (2, 5), Fraction(8, 3), Fraction(2, 3)),
        (8, 4, "compact", (5,), Fraction(11, 4), 0),
        (8, 4, "compact", (8, 11), 5, Fraction(1, 2)),
        (8, 4, "mesh", (2,), Fraction(7, 2), 0),
        (8, 4, "mesh", (0, 9), Fraction(13, 2), Fraction(1, 2)),
        (8, 4, "mesh", (1, 3), 7, Fraction(1, 2)),
        (8, 4, "mesh", (0, 3), 8, 1),
        (4, 3, "rs", (0, 6), 4, 1),
        (4, 3, "compact", (0, 3, 5), 4, 0),
    ],
)
def test_repair_reads_exactly_the_plan(new_site, k, m, construction, lost, read, exchanged):
    site = new_site(k=k, m=m, construction=construction, stripe_size="1MiB")
    before, shard_size = lose(site, lost, 100_000)
    forecast = site.store.repair(dry_run=True).forecast
    assert site.proxy.shard_reads == site.proxy.writes == []

    report = site.store.repair()

    assert site.proxy.shard_bytes == read * shard_size
    assert report.bytes_read == forecast.exact.bytes_read == site.proxy.shard_bytes
    assert report.requests == forecast.exact.requests == len(site.proxy.shard_reads)
    assert report.bytes_exchanged == forecast.bytes_exchanged == exchanged * shard_size
    assert forecast.reed_solomon.bytes_read == k * shard_size
    plan = Code(k, m, construction).plan_repair(lost, shard_size=shard_size)
    assert bytes_asked(site) == {
        helper: [at for offset, length in ranges for at in range(offset, offset + length)]
        for helper, ranges in plan.reads.items()
    }
    assert site.snapshot(*lost) == before


@pytest.mark.parametrize("size", [4 << 20, 64 << 20])
def test_by_default_a_mid_sized_object_takes_one_get_from_each_helper(new_site, size):
    site = new_site(k=8, m=4, construction="auto", stripe_size="256MiB")
    before, shard_size = lose(site, (0,), size)
    site.store.repair()
    assert sorted(read.node for read in site.proxy.shard_reads) == list(range(1, 12))
    assert site.proxy.shard_bytes == 4.25 * shard_size
    assert site.snapshot(0) == before


@pytest.mark.parametrize("gap", [2000, 1 << 20])
def test_merging_trades_bytes_for_requests(site, gap):
    before, _ = lose(site, (0, 1), 65536)
    forecast = site.store.repair(dry_run=True, merge_gap=gap).forecast
    report = site.store.repair(merge_gap=gap)
    assert report.requests == len(site.proxy.shard_reads) == forecast.merged.requests == 5
    assert report.bytes_read == site.proxy.shard_bytes == forecast.merged.bytes_read
    assert forecast.exact.requests == 45 and forecast.exact.bytes_read < report.bytes_read
    assert site.snapshot(0, 1) == before


def test_a_huge_plan_is_announced_before_its_first_request(new_site):
    site = new_site(k=3, m=3, construction="paper", stripe_size="1MiB")
    before, _ = lose(site, (3, 4), 1000)
    site.proxy.fail(faults.error(403, "AccessDenied"), when=lambda r: r.reads_shard)
    heard = []
    store = site.open(notify=lambda p: heard.append((p.message, len(site.proxy.shard_reads))))
    store.repair()
    assert heard[0] == (
        "this repair takes 78,732 requests a stripe. --merge-gap trades bytes for fewer",
        0,
    )
    site.proxy.clear()
    assert site.store.repair(merge_gap=64).problems == []
    assert site.snapshot(3, 4) == before


@pytest.mark.parametrize("lost", [(0,), (0, 1)])
def test_a_server_that_ignores_range_is_not_asked_once_per_range(site, lost):
    before, _ = lose(site, lost, 65536)
    site.proxy.fail(faults.ignore_range, nodes=[3])
    report = site.store.repair()
    asked = [read for read in site.proxy.shard_reads if read.node == 3]
    assert ["Range" in read.headers for read in asked] == [True, False]
    assert [(p.kind, p.nodes) for p in report.problems] == [("warning", (3,))]
    assert site.snapshot(*lost) == before


def test_counts_include_retries(site):
    lose(site, (6,), 65536)
    clean = site.store.repair(dry_run=True).forecast.exact
    first = iter([faults.cut_short])
    site.proxy.rule = lambda request: next(first, None) if request.reads_shard else None
    report = site.store.repair()
    assert report.requests == len(site.proxy.shard_reads) == clean.requests + 1
    assert report.bytes_read == site.proxy.shard_bytes > clean.bytes_read


def test_a_healthy_store_costs_no_shard_traffic(site):
    site.put("file", content(100_000))
    site.proxy.clear()
    assert site.store.repair().health == site.store.check().health == "healthy"
    assert site.proxy.shard_reads == site.proxy.writes == []
