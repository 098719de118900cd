"""Invariant 6: failures are retried within a bound, and silence is never taken for loss."""

import socket
import threading
from collections import Counter
from itertools import pairwise

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._node.bucket import AttemptFailed, Trouble
from coopmsr_s3._node.retry import Retrier
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3

DATA = content(60_000)
TRANSIENT = {
    "500": faults.error(500, "InternalError"),
    "slow down": faults.error(503, "SlowDown"),
    "reset": faults.reset,
    "answer lost": faults.lose_answer,
    "cut short": faults.cut_short,
}
LASTING = {
    "forbidden": faults.error(403, "AccessDenied"),
    "bare 404": faults.error(404),
    "no bucket": faults.error(404, "NoSuchBucket"),
    "502": faults.error(502),
    "reset": faults.reset,
}


def on_first_attempts(fault):
    """A rule that fails every other arrival of each request."""
    arrivals = Counter()

    def rule(request):
        identity = (request.method, request.target, request.headers.get("Range"))
        arrivals[identity] += 1
        return fault if arrivals[identity] % 2 else None

    return rule


@pytest.mark.parametrize("fault", TRANSIENT)
def test_every_request_is_retried(new_site, fault):
    site = new_site(k=2, m=2, network={"attempts": 3})
    site.proxy.rule = on_first_attempts(TRANSIENT[fault])
    site.put("file", b"replaced")
    assert not site.put("file", DATA).degraded
    site.empty(1)
    report = site.store.repair()
    assert (report.health, report.problems) == ("healthy", [])
    assert site.store.gc(keep_replaced=0).deleted == 6
    assert site.get("file") == DATA


def test_timeouts_are_retried_three_times_at_most(new_site):
    site = new_site(k=2, m=2, network={"timeout": 0.5, "attempts": 20})
    site.proxy.fail(faults.hang)
    with pytest.raises(UnavailableError, match="timed out"):
        site.put("file", DATA)
    site.proxy.wait_for(lambda: len(site.proxy.requests) >= 3 * site.n)
    assert max(Counter(r.node for r in site.proxy.requests).values()) == 3


def test_backoff_grows_and_ends():
    delays = []

    class Clock(threading.Event):
        def wait(self, seconds):
            delays.append(seconds)

    def request():
        raise AttemptFailed(Trouble.BROKEN, "answered 502")

    with pytest.raises(NodeFailure, match="502"):
        Retrier(12, Clock(), rests_on_refusal=False).run(request, "name")
    assert len(delays) == 11 and delays[0] >= 0.05 and max(delays) <= 10
    assert all(first <= second for first, second in pairwise(delays[:7]))


@pytest.mark.parametrize(("fault", "attempts"), [("502", 4), ("no bucket", 1)])
def test_attempts_are_bounded(new_site, fault, attempts):
    site = new_site(network={"attempts": 4})
    site.proxy.fail(LASTING[fault], nodes=[2])
    assert site.put("file", DATA).degraded
    assert sum(request.node == 2 for request in site.proxy.requests) == attempts


@pytest.mark.parametrize("fault", LASTING)
@pytest.mark.parametrize("stage", ["any", "LIST", "shards"])
def test_repair_plans_around_a_node_that_does_not_answer(site, fault, stage):
    site.put("file", DATA)
    before = site.snapshot(0)
    site.empty(0)
    site.proxy.clear()
    when = {"any": bool, "LIST": lambda r: r.method == "LIST", "shards": lambda r: r.is_shard}
    site.proxy.fail(LASTING[fault], nodes=[3], when=when[stage])
    report = site.store.repair()
    assert (report.health, report.shards_rebuilt) == ("degraded", 1)
    assert {(p.kind, p.nodes) for p in report.problems} == {("unreachable", (3,))}
    assert {request.node for request in site.proxy.writes} == {0}
    assert site.snapshot(0) == before


def test_a_page_that_is_no_listing_is_not_an_empty_one(site):
    site.put("file", DATA)
    for body in (b"<html><p>Welcome</p></html>", b"Welcome", b""):
        site.proxy.fail(
            lambda exchange, body=body: exchange.answer(200, {}, body),
            nodes=[3],
            when=lambda request: request.method == "LIST",
        )
        report = site.store.check()
        assert (report.nodes[3].state, report.nodes[3].bad_shards) == ("unreachable", 0)


def test_a_refused_connection_is_named(site):
    site.put("file", DATA)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        config = site.config()
        config["node"][1]["endpoint"] = f"http://127.0.0.1:{closed.getsockname()[1]}"
        store = site.open(config)
        assert "cannot be reached" in store.status().nodes[1].error
        assert site.get("file", store) == DATA


def test_too_many_silent_nodes_are_not_a_loss(site):
    site.put("file", DATA)
    site.empty(0, 1)
    site.proxy.fail(LASTING["forbidden"], nodes=[2, 3])
    report = site.store.repair()
    assert (report.health, report.unavailable, report.unrecoverable) == ("unavailable", 1, 0)
    with pytest.raises(UnavailableError):
        site.get("file")
    site.proxy.fail(LASTING["forbidden"], nodes=[2, 3, 4, 5, 6])
    assert site.store.status().health == "unavailable"
    for operation in (site.listing, lambda: site.get("file")):
        with pytest.raises(UnavailableError):
            operation()


def test_a_failed_upload_is_reported_and_soon_stops_the_downloads(new_site):
    site = new_site(k=2, m=2, stripe_size=4096)
    site.put("file", content(4096 * 60))
    site.empty(1)
    site.proxy.clear()
    site.proxy.fail(LASTING["forbidden"], when=lambda r: r.writes and r.is_shard)
    report = site.store.repair()
    assert (report.health, report.shards_rebuilt) == ("degraded", 0)
    assert report.nodes[1].bad_shards == 60
    assert len({read.name for read in site.proxy.shard_reads}) < 30


@pytest.mark.slow_nodes
@pytest.mark.parametrize("stage", ["any", "documents", "shards"])
def test_get_does_not_wait_for_hung_nodes(new_site, stage):
    site = new_site(network={"timeout": 3600})  # Waiting for a timeout would hang this test.
    site.put("file", data := content(300_000))
    site.proxy.clear()
    when = {"any": bool, "documents": lambda r: ".manifest" in r.name}
    site.proxy.fail(faults.hang, nodes=[0, 2], when=when.get(stage, lambda r: r.is_shard))
    assert site.get("file") == data
    assert sum(read.node == 0 for read in site.proxy.shard_reads) <= (
        5 if stage == "documents" else 4  # The stripes that are fetched ahead.
    )


@pytest.mark.slow_nodes
def test_get_does_not_wait_for_a_trickle(site):
    site.put("file", DATA)
    site.proxy.fail(faults.crawl_body, nodes=[0], when=lambda request: request.is_shard)
    assert site.get("file", length=10) == DATA[:10]
