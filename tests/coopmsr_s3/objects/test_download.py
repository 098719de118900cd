"""What a get holds, by its own word and by a count of its buffers. Limits and time are made up."""

import random
import threading
import time
import weakref
from collections import Counter
from types import SimpleNamespace

import pytest

from coopmsr_s3 import DataLostError
from coopmsr_s3._node.node import Node
from coopmsr_s3._objects.download import loop, window
from coopmsr_s3._stripes import bands, ranges, recycling, shards, stream
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

KIB, MIB = 1 << 10, 1 << 20
SLICE, WINDOW, BAND = 512 * KIB, 2 * MIB + 4096, 4 * MIB
STRIPE, SHARD, WHOLE = 8 * MIB, 2 * MIB, 14 * MIB
SLOW, QUICK = 200e3, 1e9  # Bytes per second.
DATA = content(2 * STRIPE + 300_001)


class Buffer(bytearray):
    """Can be weakly referred to."""


class Client:
    """A destination that takes a while by the get's clock, and grants it memory up to a `limit`."""

    def __init__(self, monkeypatch):
        self.now, self.fetched = 0.0, Counter()
        self._buffers, self._lock = [], threading.Lock()
        stream_shard = Node.stream_shard

        def counted(node, name, size, first, end, *rest):
            with self._lock:
                self.fetched[node.number] += end - first
            stream_shard(node, name, size, first, end, *rest)

        monkeypatch.setattr(Node, "stream_shard", counted)
        monkeypatch.setattr(stream, "borrow", self._allocate)
        for module in (bands, ranges, shards):
            monkeypatch.setattr(module, "allocate", self._allocate)
        for module in (loop, window):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: self.now))

    def get(self, store, rate, *, limit=1 << 40, may_grow=True, offset=0, length=1 << 40):
        """`rate` may depend on the bytes written."""
        self._rate = rate if callable(rate) else lambda _: rate
        self._limit, self._may_grow = limit, may_grow
        self.reserved, self.waits, self.history, self.written = 0, [], [], bytearray()
        self.fetched.clear()
        receipt = store.get("file", self, offset=offset, length=length, reserve=self._reserve)
        assert self.written == DATA[offset : offset + length]
        self._settle_within(0)
        return receipt

    def write(self, piece):
        self._settle_within(self.reserved)
        self.history.append(self.reserved)
        self.written += piece[: 256 * KIB]
        self.now += min(len(piece), 256 * KIB) / self._rate(len(self.written))
        return min(len(piece), 256 * KIB)

    def _reserve(self, size, wait):
        if wait:
            self._settle_within(0)
            self.reserved = 0
            self.waits.append(size)
        if is_granted := size <= (self._limit if wait or self._may_grow else self.reserved):
            self.reserved = size
        return is_granted

    def _allocate(self, size):
        self._buffers.append((weakref.ref(buffer := Buffer(size)), size))
        return memoryview(buffer)

    def _settle_within(self, size):
        """A request that was dropped keeps its buffer until its thread has noticed."""
        deadline = time.monotonic() + 20
        while (held := sum(size for buffer, size in self._buffers if buffer())) > size:
            assert time.monotonic() < deadline, f"{held} bytes are held, and {size} reserved"
            time.sleep(0.001)


@pytest.fixture
def client(monkeypatch):
    for name, size in {"_SLICE": SLICE, "_WINDOW": WINDOW, "_BAND": BAND}.items():
        monkeypatch.setattr(window, name, size)
    monkeypatch.setattr(loop, "_KEPT", MIB)
    return Client(monkeypatch)


@pytest.fixture
def site(new_site, request):
    site = new_site(stripe_size=STRIPE, construction=getattr(request, "param", "mesh"))
    site.put("file", DATA)
    return site


def lose(site, *nodes):
    for node in nodes:
        for name in site.names(node, "shards/"):
            if ".stripe-" in name:
                site.delete(node, name)


@pytest.mark.parametrize("rate", [SLOW, QUICK])
def test_a_healthy_get_holds_a_window_and_fetches_each_byte_once(site, client, rate):
    assert not client.get(site.store, rate).degraded
    assert max(client.history) <= WINDOW
    assert sum(client.fetched.values()) < len(DATA) + 1000


def test_a_get_that_waits_for_the_nodes_asks_them_all_at_once(site, client, monkeypatch):
    def clock():
        client.now += 0.1
        return client.now

    monkeypatch.setattr(window, "time", SimpleNamespace(monotonic=clock))
    client.get(site.store, QUICK)
    assert max(client.history) >= STRIPE
    assert sum(client.fetched.values()) < len(DATA) + 1000
    client.get(site.store, SLOW)
    assert max(client.history[4:]) <= WINDOW + BAND
    client.get(site.store, QUICK, limit=WINDOW)


@pytest.mark.parametrize(
    ("site", "lost"), [("compact", (0,)), ("mesh", (0, 2, 5)), ("rs", (0, 1, 3))], indirect=["site"]
)
def test_only_a_quick_client_keeps_whole_shards(site, client, lost):
    lose(site, *lost)
    assert client.get(site.store, QUICK).degraded
    assert WHOLE <= max(client.history) <= site.store.memory_to_get(site.store.stat("file"), 0, 1e9)
    assert sum(client.fetched.values()) <= len(DATA) + STRIPE + WINDOW + len(lost) * SHARD
    client.get(site.store, SLOW)
    assert client.history[0] >= WHOLE and max(client.history[1:]) <= WINDOW + BAND


def test_a_client_that_recovers_gets_whole_shards_again(site, client, monkeypatch):
    monkeypatch.setattr("coopmsr_s3._objects.download.pace.QUICK_RATE", MIB)
    lose(site, 0)
    client.get(site.store, lambda written: SLOW if written < MIB else QUICK)
    assert client.history[3] <= WINDOW + BAND < client.history[-1]


def test_a_get_that_is_refused_memory_does_with_less_before_it_waits(site, client):
    offset = STRIPE - 3 * SLICE
    client.get(site.store, QUICK, may_grow=False, offset=offset, length=3 * SLICE + WINDOW)
    assert len(set(client.history)) == len(client.waits) == 1
    lose(site, 1, 3)
    client.get(site.store, QUICK, may_grow=False)
    assert max(client.history) <= WINDOW + BAND
    with pytest.raises(MemoryError):
        client.get(site.store, QUICK, limit=SLICE - 1)


def test_a_short_range_reserves_little(site, client):
    client.get(site.store, QUICK, offset=SHARD + 5000, length=1)
    assert client.history == [256 * KIB]
    lose(site, 1)
    client.get(site.store, QUICK, offset=SHARD + 5000, length=1)
    assert max(client.history) < BAND


def test_a_slow_client_is_served_past_liars_and_exchanged_shards(site, client):
    lose(site, 0)
    name = site.shard("file", stripe=0, node=1)
    for node in (4, 5):
        site.write(node, name, bytes(SHARD))
    client.get(site.store, SLOW)
    assert sum(size > WINDOW + BAND for size in client.history) <= 1
    site.write(6, name, bytes(SHARD))
    with pytest.raises(DataLostError):
        client.get(site.store, SLOW, offset=STRIPE - 3 * MIB - SHARD * 2)

    site.put("file", DATA)
    name = site.shard("file", stripe=1)
    held = [site.read(node, name) for node in range(site.n)]
    for node in range(site.n):
        site.write(node, name, held[node - 1])
    client.get(site.store, SLOW)
    assert max(client.history) <= WINDOW + BAND


@pytest.mark.parametrize("site", ["compact"], indirect=True)
def test_a_liar_that_whole_shards_do_without_is_found_once(site, client):
    lose(site, 0)
    name = site.shard("file", stripe=0, node=1)
    site.write(6, name, bytes(len(site.read(6, name))))
    receipt = client.get(site.store, SLOW, offset=SHARD // 8, length=SHARD, may_grow=False)
    assert (6,) in [problem.nodes for problem in receipt.problems]
    assert sum(size > WINDOW + BAND for size in client.waits) == 1


@pytest.mark.parametrize("seed", range(2))
def test_any_mix_of_damage_pace_and_refusals(site, client, seed):
    """Each stripe has other bad nodes, and so all together have more than m."""
    rng = random.Random(seed)
    for stripe in range(3):
        name = site.shard("file", stripe)
        for node in rng.sample(range(site.n), site.m):
            at = rng.randrange(SHARD if stripe < 2 else 1000)
            site.flip(node, name, at) if rng.random() < 0.5 else site.delete(node, name)
    client.get(site.store, SLOW)
    assert max(client.history[1:]) <= WINDOW + BAND
    for _ in range(3):
        span = {"offset": rng.randrange(len(DATA)), "length": rng.choice([9, MIB, 9 * MIB])}
        rates = [SLOW] + [QUICK] * rng.randrange(20)
        client.get(site.store, lambda _, r=rates: rng.choice(r), may_grow=seed % 2, **span)


def test_no_slice_is_written_of_a_failed_write_that_cannot_be_read(site, client):
    site.put("file", content(STRIPE))
    for node in range(2, site.n):
        site.delete(node, site.manifest("file", node))
    for node in range(3, site.n):
        site.flip(node, site.shard("file"), SHARD - 1)
    client.get(site.store, SLOW)


@pytest.mark.s3
def test_a_server_that_ignores_ranges_is_read_within_the_window(site, client):
    site.proxy.fail(faults.ignore_range, nodes=[0])
    assert not client.get(site.store, SLOW, limit=WINDOW, length=STRIPE).degraded


@pytest.mark.slow_nodes
def test_a_slow_client_is_served_round_a_node_that_hangs(site, client, monkeypatch):
    """With the real patience of readers, which is spent once."""
    stream_shard, released = Node.stream_shard, threading.Event()

    def hanging(node, *arguments):
        if node.number == 2:
            released.wait(60)
        stream_shard(node, *arguments)

    def write(piece):
        written.extend(piece)
        client.now += len(piece) / SLOW
        return len(piece)

    def reserve(size, wait):
        sizes.append(size)
        return True

    written, sizes = bytearray(), []
    monkeypatch.setattr(Node, "stream_shard", hanging)
    receipt = site.store.get("file", SimpleNamespace(write=write), reserve=reserve)
    assert not client.fetched[2]
    released.set()
    assert written == DATA and max(sizes) <= WINDOW + BAND
    assert any(
        problem.nodes == (2,) and "too slow" in problem.message for problem in receipt.problems
    )


def test_a_buffer_is_used_again_only_when_no_view_of_it_is_left(monkeypatch):
    monkeypatch.setattr(recycling, "_idle", type(recycling._idle)())
    kept = recycling.borrow(MIB)[5:9]
    kept[:] = b"kept"
    other = recycling.borrow(MIB)
    other[5:9] = b"else"
    assert kept == b"kept"
    del kept
    assert recycling.borrow(MIB - 1)[5:9] == b"kept"
    many = [recycling.borrow(8 * MIB) for _ in range(9)]
    many.clear()
    assert sum(map(len, recycling._idle)) == recycling._MOST_IDLE
