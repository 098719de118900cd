"""No one node stops a job: not by crawling, being busy, being full, or losing one object."""

import json
import time
from collections import Counter
from io import BytesIO

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._catalog.members import readmission
from coopmsr_s3._node import node as nodes
from coopmsr_s3._node import retry
from coopmsr_s3._upkeep import second_chances
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content, keys_of

pytestmark = pytest.mark.s3

DATA = content(60_000)
FULL = faults.error(507, "InsufficientStorage")
FULL_AS_GARAGE = faults.error(403, "AccessDenied", "Forbidden: Bucket size quota is reached")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(nodes, "CRAWL_SECONDS", 1)
    for module in (retry, readmission, second_chances):
        monkeypatch.setattr(module, "FIRST_REST", 0.3)


def named(report):
    return {node for p in report.problems if p.kind != "missing" for node in p.nodes}


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("stage", ["any", "LIST", "shards"])
def test_repair_leaves_a_crawling_node_behind(site, stage):
    site.put("file", DATA)
    before = site.snapshot(0)
    site.empty(0)
    when = {"any": bool, "LIST": lambda r: r.method == "LIST", "shards": lambda r: r.is_shard}
    site.proxy.fail(faults.crawl, nodes=[1], when=when[stage])
    report = site.store.repair()
    assert (report.shards_rebuilt, named(report)) == (1, {1})
    assert "too slow" in report.nodes[1].error
    assert site.snapshot(0) == before


@pytest.mark.usefixtures("impatient")
def test_so_does_every_other_command(site):
    site.put("file", DATA)
    site.proxy.fail(faults.crawl, nodes=[1])
    assert named(site.put("other", DATA)) == named(site.store.rm("other")) == {1}
    assert named(site.store.check(deep=True)) == {1}
    assert site.listing() == ["file"]
    for needs_every_node in (site.store.gc, site.store.init):
        with pytest.raises(UnavailableError, match="Node 1: is too slow"):
            needs_every_node()


@pytest.mark.usefixtures("impatient")
def test_a_crawling_node_that_is_needed_is_waited_for(new_site):
    site = new_site(k=2, m=1, construction="rs")
    site.put("file", content(60))
    site.empty(0)
    site.proxy.fail(faults.crawl_body, nodes=[1], when=lambda request: request.is_shard)
    assert site.store.repair().health == "healthy"


def for_a_while(fault, seconds, when):
    """A rule that gives node 1 this fault, from its first matching request on."""
    began = []

    def rule(request):
        if request.node == 1 and (began or when(request)):
            began.append(time.monotonic())
            return fault if began[-1] - began[0] < seconds else None

    return rule


@pytest.mark.parametrize("headers", [{}, {"Retry-After": "2"}], ids=["bare", "Retry-After"])
def test_a_busy_node_is_waited_for(new_site, headers):
    def slow_down(exchange):
        exchange.answer(503, headers, b"<Error><Code>SlowDown</Code></Error>")

    site = new_site(k=2, m=2, stripe_size=4096)
    site.proxy.rule = for_a_while(slow_down, 1.5, lambda request: request.is_shard)
    assert not site.put("file", content(20 * 4096)).degraded
    refused = sum(r.node == 1 and r.is_shard for r in site.proxy.writes) - 20
    assert 0 < refused <= 2 if headers else 2 < refused < 16  # Two stripes are under way.
    site.empty(1)
    site.proxy.rule = for_a_while(slow_down, 1.5, lambda request: request.is_shard)
    report = site.store.repair()
    assert (report.health, report.shards_rebuilt, report.problems) == ("healthy", 20, [])


@pytest.mark.usefixtures("impatient")
def test_a_long_put_tries_a_dropped_node_again(new_site):
    site = new_site(k=2, m=2, stripe_size=4096)
    site.proxy.fail(faults.reset, nodes=[1], when=lambda r: r.name.endswith(".stripe-1"))
    receipt = site.store.put(
        BytesIO(content(12 * 4096)), "file", progress=lambda _: time.sleep(0.2)
    )
    assert receipt.degraded
    assert site.shard("file", stripe=11, node=1) and site.manifest("file", node=1)


@pytest.mark.usefixtures("impatient")
def test_a_long_repair_tries_a_dropped_node_again(new_site):
    site = new_site(k=2, m=2, stripe_size=4096)
    site.put("file", content(40 * 4096))
    site.empty(1)
    failures = Counter()

    def is_out(request):
        """Until three uploads have used up their attempts."""
        if not (request.writes and request.is_shard) or [*failures.values()].count(2) >= 3:
            return False
        failures[request.name] += 1
        return True

    site.proxy.fail(faults.error(502), when=is_out)
    report = site.store.repair()
    assert (report.health, report.healthy, report.shards_rebuilt) == ("healthy", 1, 40)
    assert named(report) == {1}, report.problems


@pytest.mark.usefixtures("impatient")
def test_a_long_listing_takes_back_a_node_that_returns(new_site):
    site = new_site(k=1, m=1, construction="rs")
    site.put_empty_objects(keys := [f"{number:02}" for number in range(10)])
    site.proxy.fail(faults.reset, nodes=[1])
    found = []
    for info in site.store.ls():
        found.append(info.key)
        site.proxy.fail(None)
        time.sleep(0.2)
    assert found == keys
    assert any(r.node == 1 and "start-after" in r.target for r in site.proxy.requests)


@pytest.mark.parametrize("full", [FULL, FULL_AS_GARAGE], ids=["507", "403"])
@pytest.mark.parametrize("command", ["rm", "overwrite"])
def test_gc_makes_room_on_a_full_node(site, command, full):
    site.put("file", DATA)
    site.proxy.fail(full, nodes=[2], when=lambda request: request.method == "PUT")
    receipt = site.store.rm("file") if command == "rm" else site.put("file", b"new")
    assert "is full" in receipt.problems[0].message
    assert "coopmsr-full-2" in site.names(0)
    assert site.store.status().nodes[2].state == site.store.repair().nodes[2].state == "full"
    assert site.store.gc(keep_replaced=0).bytes_deleted > len(DATA) * 7 / 4
    assert site.names(2) == ["coopmsr-node"]

    site.proxy.clear()
    assert {node.state for node in site.store.repair().nodes} == {"ok"}
    assert site.names(2) == site.names(0)


def test_a_full_node_does_not_keep_an_abandoned_upload(site):
    site.put("file", DATA)
    for node in range(site.n):
        site.delete(node, site.manifest("file", node))
    site.proxy.fail(FULL, nodes=[2], when=lambda request: request.method == "PUT")
    assert site.store.gc(abandon_after=0).deleted == site.n


def test_a_node_that_will_not_delete_does_not_stop_gc_elsewhere(site):
    for key in "abab":
        site.put(key, DATA)
    site.proxy.fail(faults.error(403, "AccessDenied"), [2], lambda r: r.method == "DELETE")
    with pytest.raises(UnavailableError, match="could not finish on node 2"):
        site.store.gc(keep_replaced=0)
    assert [len(site.names(node, "shards/")) for node in (0, 2, 6)] == [2, 4, 2]


def test_expired_credentials_are_that_nodes_problem(site, server, tmp_path, monkeypatch):
    key, secret = keys_of(server)
    grant = {"AccessKeyId": key, "SecretAccessKey": secret, "Version": 1}
    (tmp_path / "grant").write_text(json.dumps({**grant, "Expiration": "2020-01-01T00:00:00Z"}))
    (tmp_path / "aws").write_text(f"[profile old]\ncredential_process = cat {tmp_path}/grant\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    config = site.config()
    config["node"][0]["profile"] = "old"
    store = site.open(config)
    assert named(site.put("file", DATA, store)) == {0}
    assert site.get("file", store) == DATA
    assert "expired" in store.status().nodes[0].error


def test_a_byte_that_rots_inside_the_server_is_rebuilt(site, server):
    site.put("file", content(60_000, site.root))
    whole = site.snapshot(2)
    sample = whole[2][site.shard("file")][1000:1100]
    for volume in server.directory.glob(f"{site.bucket}_*.dat"):
        if (offset := volume.read_bytes().find(sample)) >= 0:
            with volume.open("r+b") as file:
                file.seek(offset)
                file.write(bytes([sample[0] ^ 1]))
    report = site.direct().repair(deep=True)
    assert (report.health, report.shards_rebuilt) == ("healthy", 1)
    assert [(p.kind, p.key, p.nodes) for p in report.problems] == [("damaged", "file", (2,))]
    assert site.snapshot(2) == whole


@pytest.mark.parametrize("part", [".stripe-", ".manifest-", "coopmsr-node"])
def test_an_object_that_its_server_cannot_read_is_written_again(site, part):
    site.put("file", DATA)
    site.proxy.clear()

    def is_unreadable(request):
        return request.method == "GET" and part in request.name and not site.proxy.writes

    site.proxy.fail(faults.error(500, "InternalError"), nodes=[2], when=is_unreadable)
    assert site.store.repair(deep=True).health == "healthy"
    assert [(write.node, part in write.name) for write in site.proxy.writes] == [(2, True)]


def test_shards_that_no_server_can_read_are_not_called_lost(site):
    site.put("file", DATA)
    site.proxy.fail(faults.error(500, "InternalError"), when=lambda request: request.reads_shard)
    assert site.store.repair(deep=True).health == "unavailable"
    with pytest.raises(UnavailableError):
        site.get("file")
