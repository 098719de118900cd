"""A band gives right bytes or none, in few requests and in the memory that it is allowed."""

import random
import tracemalloc

import pytest

from coopmsr import Code
from coopmsr_s3._format.manifests import Manifest, Stripe
from coopmsr_s3._node import buffers
from coopmsr_s3._node.node import Node
from coopmsr_s3._stripes import bands
from coopmsr_s3._stripes.bands import Band
from tests.coopmsr_s3.site import content

KIB, MIB = 1 << 10, 1 << 20


def stored(new_site, size, **code):
    """A site, the stripe of its one object, and that stripe's shards."""
    site = new_site(stripe_size=size, **code)
    site.put("file", data := content(size))
    stripe = Manifest.load(site.read(0, site.manifest("file"))).stripe(0)
    return site, stripe, stripe.code.encode(data)


@pytest.fixture
def requests(monkeypatch):
    """The node and the ranges of each read of a shard."""
    seen, read_shard = [], Node.read_shard

    def record(node, name, size, ranges, *rest, **options):
        seen.append((node.number, ranges))
        read_shard(node, name, size, ranges, *rest, **options)

    monkeypatch.setattr(Node, "read_shard", record)
    return seen


@pytest.mark.parametrize("construction", ["rs", "mesh", "compact"])
def test_pieces_are_right_and_hold_what_they_say(new_site, construction, monkeypatch):
    site, stripe, shards = stored(new_site, 9 * MIB + 77, k=3, m=3, construction=construction)
    monkeypatch.setattr(buffers, "_MAPPED_FROM", 1 << 40)  # tracemalloc sees no mapped memory.
    rng = random.Random(construction)
    for _ in range(12):
        node = rng.randrange(site.k)
        away = rng.sample(sorted(set(range(site.n)) - {node}), rng.randrange(site.m))
        start = rng.randrange(stripe.shard_size)
        end = min(stripe.shard_size, start + rng.choice([1, 5000, 300_000, 2 * MIB]))
        band = Band(stripe, node, start, end, away, most_held=rng.choice([None, 0, 3 * MIB]))
        tracemalloc.start()
        try:
            piece, errors = band.rebuild(site.places, 120)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert not errors
        assert 0 < len(piece) <= end - start
        assert piece == shards[node][start : start + len(piece)]
        assert peak <= band.held + 256 * KIB


@pytest.mark.parametrize("construction", ["rs", "mesh", "compact"])
@pytest.mark.parametrize("size", [256 * MIB, 200 * MIB + 1, 1024 * MIB])
def test_memory_follows_the_range_and_not_the_stripe(construction, size):
    stripe = Stripe(None, Code(8, 4, construction), size, ())
    for start in (0, 5 * MIB + 12345):
        assert Band(stripe, 1, start, start + 2 * MIB, (), most_held=40 * MIB).held <= 40 * MIB
        for away in ((), (2,), (4, 9, 10)):
            for most_held in (12 * MIB, 48 * MIB):
                band = Band(stripe, 1, start, stripe.shard_size, away, most_held=most_held)
                assert most_held / 8 < band.held <= most_held


def test_a_short_read_takes_a_row_and_no_helper_can_make_it_wrong(new_site, requests):
    site, stripe, shards = stored(new_site, 8 * 27 * 128 * KIB, k=4, m=3)
    start, name = 4 * 256 * KIB + 5000, site.shard("file")
    band = Band(stripe, 1, start, start + 4 * KIB, ())
    assert band.rebuild(site.places, 120) == (shards[1][start : start + 4 * KIB], {})
    assert 4 <= len(requests) <= 9  # The repair plan has 54 symbols.

    for helper, ((offset, _),) in list(requests):
        site.flip(helper, name, offset + 5001)
        assert band.rebuild(site.places, 120) == (None, {})
        site.write(helper, name, shards[helper])
    site.flip(helper, name, offset + 5001)
    site.empty(1)
    assert site.get("file", offset=stripe.shard_size + start, length=9) == shards[1][start:][:9]

    site.delete(helper, name)
    piece, errors = band.rebuild(site.places, 120)
    assert (piece, list(errors)) == (None, [helper])


def test_several_losses_in_little_memory_cost_a_bounded_amount():
    stripe = Stripe(None, Code(8, 4), 256 * MIB, ())
    for away in ((4, 8), (8, 11), (1, 5, 9), (4, 8, 11)):
        band = Band(stripe, 0, 0, 8 * MIB, away, most_held=24 * MIB)
        length = 8 * MIB if isinstance(band._way, bands._Sweep) else band._way.wanted.stop
        assert band.held <= 24 * MIB and band.cost <= 180 * length


def test_a_sweep_gives_right_bytes_or_none(new_site):
    site, stripe, shards = stored(new_site, 3 * 9 * 100 * KIB + 77, k=3, m=3)
    rng, name = random.Random(0), site.shard("file")

    def sweep(start, end, most_held):
        band = Band(stripe, 1, start, end, (0, 3))
        band._way = bands._Sweep(stripe, 1, start, end, (0, 3), most_held)
        return band.rebuild(site.places, 120)

    for most_held in (0, 3 * MIB, 99 * MIB):
        for _ in range(3):
            start, end = sorted(rng.sample(range(stripe.shard_size + 1), 2))
            assert sweep(start, end, most_held) == (shards[1][start:end], {})
    site.flip(5, name, stripe.shard_size - 1)
    assert sweep(0, stripe.shard_size, 0) == (None, {})
