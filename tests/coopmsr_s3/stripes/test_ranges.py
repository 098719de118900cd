"""A range costs about its length, and every byte of it is verified."""

import random
import threading
import time
from io import BytesIO
from types import SimpleNamespace

import pytest

from coopmsr_s3 import DataLostError
from coopmsr_s3._catalog.members.attendance import PATIENCE
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

KIB, MIB = 1 << 10, 1 << 20


def cost(site, data, offset, length, key="file"):
    site.proxy.clear()
    assert site.get(key, offset=offset, length=length) == data[offset : offset + length]
    return site.proxy.bytes_sent


@pytest.mark.s3
def test_the_cost_of_ranges_of_256_mib_at_8_and_4(new_site):
    site = new_site(k=8, m=4, construction="auto", stripe_size="256MiB")
    data = content(MIB - 1) * 256 + bytes(256)
    site.put("file", data, site.direct())
    stored = site.client.list_objects_v2(Bucket=site.bucket, Prefix=site.root)["Contents"]
    assert sum(item["Size"] for item in stored) < 1.001 * 1.5 * len(data)

    inside, across_symbols, across_shards = 33 * MIB + 5000, 34 * MIB - 99, 64 * MIB - 99
    for offset in (inside, across_symbols, across_shards):
        assert cost(site, data, offset, 4 * KIB) <= MIB
    assert cost(site, data, 31 * MIB + 1, 3 * MIB) <= 1.1 * 3 * MIB + MIB

    site.flip(1, site.shard("file", node=1), inside - 32 * MIB)
    assert cost(site, data, inside, 4 * KIB) <= 16 * MIB
    assert cost(site, data, across_symbols, 4 * KIB) <= MIB
    site.empty(1)
    cost(site, data, inside, 4 * KIB)
    assert len(site.proxy.shard_reads) <= 1 + 14
    assert len(site.proxy.requests) <= 45
    for offset in (across_symbols, across_shards):
        assert cost(site, data, offset, 4 * KIB) <= 16 * MIB
    site.proxy.clear()
    site.empty(2, 9)
    assert cost(site, data, across_shards, 4 * KIB) <= 16 * MIB


@pytest.mark.s3
def test_a_range_needs_few_of_the_checksums_of_many_stripes(new_site):
    site = new_site(k=8, m=4, construction="rs", stripe_size=4096)
    data = content(460 * 4096)
    site.put("file", data, site.direct())
    indexes = [name for name in site.names(0) if ".index-" in name]
    assert len(indexes) == 4
    for offset in (0, 200 * 4096 + 7, len(data) - 4096):
        assert cost(site, data, offset, 4096) < 100 * KIB
    assert cost(site, data, 149 * 4096, 8192) < 200 * KIB  # Where two indexes meet.


@pytest.mark.s3
@pytest.mark.parametrize("construction", ["rs", "mesh", "compact", "cover"])
def test_random_ranges_are_right_whatever_is_damaged(new_site, construction):
    site, rng = new_site(construction=construction, stripe_size=3 * MIB), random.Random(1)
    site.put("file", data := content(4 * MIB + 300_001))
    for victim in rng.sample(range(site.k), site.m):
        for stripe in (0, 1):
            name = site.shard("file", stripe, victim)
            rng.choice([site.spoil, site.delete, lambda *at: site.flip(*at, 270_000)])(victim, name)
        for _ in range(5):
            length = rng.choice([1, 5000, 40_000, 900_000, 3 * MIB])
            cost(site, data, rng.randrange(len(data)), length)
    assert site.get("file") == data


def test_a_helper_that_lies_gives_no_wrong_byte(new_site):
    site = new_site(stripe_size=8 * MIB)
    site.put("file", data := content(8 * MIB))
    for node in (0, 4, 5):
        site.spoil(node, site.shard("file"))
    receipt = site.store.get("file", buffer := BytesIO(), offset=10, length=10)
    assert buffer.getvalue() == data[10:20]
    assert {problem.nodes for problem in receipt.problems} == {(0,), (4,), (5,)}
    site.spoil(6, site.shard("file"))
    with pytest.raises(DataLostError):
        site.store.get("file", buffer := BytesIO(), offset=10, length=10)
    assert not buffer.getvalue()


@pytest.mark.s3
def test_exchanged_shards_and_a_server_that_ignores_ranges(new_site):
    site = new_site(stripe_size=4 * MIB)
    site.put("file", data := content(4 * MIB))
    site.proxy.fail(faults.ignore_range)
    assert site.get("file", site.open(), offset=MIB + 5, length=9) == data[MIB + 5 :][:9]
    name = site.shard("file")
    shards = [site.read(node, name) for node in range(site.n)]
    for node in range(site.n):
        site.write(node, name, shards[node - 1])
    cost(site, data, 5, 9)
    cost(site, data, 0, len(data))


@pytest.mark.s3
def test_a_stream_gets_blocks_before_their_shard_has_arrived(new_site):
    site = new_site(stripe_size=8 * MIB)
    site.put("file", data := content(8 * MIB))
    has_begun, written = threading.Event(), bytearray()

    def stall_then_break(exchange):
        site.proxy.clear()
        status, headers, body = exchange.forward()
        exchange.answer(status, headers, body[: 3 * MIB // 2], declared=len(body))
        has_begun.wait(120)
        faults.reset(exchange)

    def write(piece):
        assert written or len(piece) == MIB
        written.extend(piece)
        has_begun.set()
        return len(piece)

    site.proxy.fail(stall_then_break, nodes=[0], when=lambda request: request.is_shard)
    assert not site.store.get("file", SimpleNamespace(write=write)).degraded
    assert written == data


@pytest.mark.s3
def test_a_get_fetches_a_bounded_way_ahead_of_its_consumer(site):
    site.put("file", content(20 * 65536))
    site.proxy.clear()

    def write(_):
        site.proxy.wait_for(lambda: len(site.proxy.shard_reads) >= 4 * site.k)
        raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        site.store.get("file", SimpleNamespace(write=write))
    site.proxy.settle()
    assert len(site.proxy.shard_reads) == 4 * site.k


@pytest.mark.s3
@pytest.mark.slow_nodes
def test_a_range_waits_its_turn_at_a_node_that_is_at_work(new_site):
    site = new_site(stripe_size=4 * MIB, network={"connections": 1})
    site.put("file", data := content(4 * MIB))
    node = site.store._nodes[0]

    def keep_busy():
        until = time.monotonic() + 1.5 * PATIENCE
        while time.monotonic() < until:
            node.list_page("nothing")

    def select(_):
        node.pool.submit(keep_busy)
        return 5, 9

    assert site.get("file", select=select) == data[5:14]
    assert [read.node for read in site.proxy.shard_reads] == [0]
