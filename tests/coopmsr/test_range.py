"""A range of a lost shard comes out right, from only the bytes that its plan names."""

import pickle
import random
from itertools import combinations, pairwise

import pytest

from coopmsr import BufferUseError, Code, LengthError, NodeError, TooFewShardsError
from tests.coopmsr.support import fetch, stripe

CODES = [
    Code(3, 1, "rs"),
    Code(8, 4, "rs"),
    Code(1, 2, "compact"),
    Code(4, 2, "compact"),
    Code(4, 3, "compact"),
    Code(8, 4, "compact"),
    Code(10, 4, "compact"),
    Code(6, 5, "compact"),
    Code(1, 4, "mesh"),
    Code(4, 2, "mesh"),
    Code(8, 4, "mesh"),
    Code(8, 6, "mesh"),
    Code(3, 3, "cover"),
    Code(4, 4, "cover"),
    Code(2, 2, "paper"),
    Code(1, 3, "paper"),
    Code(3, 2, "paper"),
]


def check(code, shards, node, offset, length, unavailable=(), **options):
    plan = code.plan_range(node, len(shards[0]), offset, length, unavailable, **options)
    reads = plan.reads
    assert not reads.keys() & {node, *unavailable}
    for ranges in reads.values():
        assert all(size > 0 for _, size in ranges)
        assert all(sum(before) < after[0] for before, after in pairwise(ranges))
    data = fetch(shards, reads)
    assert plan.bytes_read == sum(map(len, data.values()))
    assert plan.range_count == sum(map(len, reads.values()))
    assert plan.rebuild(data) == shards[node][offset : offset + length]
    return plan


@pytest.mark.parametrize("code", CODES, ids=repr)
def test_random_ranges_with_any_nodes_away(code):
    rng, symbol = random.Random(repr(code)), 70
    _, shards = stripe(code, symbol)
    size = len(shards[0])
    for _ in range(30):
        node, *unavailable = rng.sample(range(code.n), rng.randint(1, code.m))
        length = min(size, rng.choice([1, 30, symbol - 1, symbol, 3 * symbol + 5, size]))
        offset, request_cost = rng.randint(0, size - length), rng.choice([0, 0, 100])
        plan = check(code, shards, node, offset, length, unavailable, request_cost=request_cost)
        if not request_cost:
            columns = code.subpacketization * min(length, symbol)
            assert plan.bytes_read <= code.plan_repair([node], columns, unavailable).bytes_read


@pytest.mark.parametrize("construction", ["compact", "mesh"])
def test_every_symbol_under_every_loss(construction):
    code = Code(3, 3, construction)
    _, shards = stripe(code, 2)
    for gone in (g for count in (1, 2, 3) for g in combinations(range(code.n), count)):
        for node in gone:
            for offset in range(1, len(shards[0]), 2):
                check(code, shards, node, offset, 1, set(gone) - {node})


def test_compact_at_8_and_4_takes_14_symbols_where_a_repair_takes_176():
    code = Code(8, 4, "compact")
    _, shards = stripe(code, 3)
    for node in range(code.n):
        for row in range(64):
            assert check(code, shards, node, 3 * row + 1, 1).bytes_read == 14
        assert check(code, shards, node, 0, 3 * 64).bytes_read == 3 * 176


def test_a_sum_of_more_symbols_than_the_kernel_has_buffers():
    code = Code(12, 4, "compact")
    _, shards = stripe(code, 9)
    assert 256 < check(code, shards, 0, 4, 1, [4, 8]).bytes_read < 12 * 256


def test_the_cost_of_a_request_decides():
    code, symbol = Code(8, 4, "compact"), 1000
    few_bytes, few_ranges = (
        code.plan_range(11, 64 * symbol, 14 * symbol + 500, 4 * symbol, request_cost=cost)
        for cost in (0, 100 * symbol)
    )
    assert few_bytes.bytes_read < few_ranges.bytes_read
    assert few_ranges.range_count == 11 < few_bytes.range_count


def test_the_papers_example_needs_a_few_of_its_129_million_symbols():
    code = Code(4, 3, "paper")
    size = 8 * code.subpacketization
    assert code.plan_range(6, size, size // 3 + 12345, 1).range_count < 1000


@pytest.mark.parametrize("length", [0, 5, 200])
def test_out_and_pickling(length):
    code = Code(4, 3)
    _, shards = stripe(code, 8)
    plan = pickle.loads(pickle.dumps(check(code, shards, 2, 6, length)))
    out = bytearray(length)
    assert plan.rebuild(fetch(shards, plan.reads), out=out) is out
    assert out == shards[2][6 : 6 + length]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"lost": 7}, NodeError, "lost must hold node indexes from 0 to 6, not 7"),
        ({"lost": [1]}, NodeError, "lost must be one node index"),
        ({"unavailable": [1]}, NodeError, "both lost and unavailable"),
        ({"unavailable": [0, 2, 3]}, TooFewShardsError, "survives at most 3"),
        ({"shard_size": 55}, LengthError, "multiple of 27"),
        ({"offset": -1}, LengthError, "offset must be"),
        ({"length": 1.0}, LengthError, "length must be"),
        ({"offset": 50}, LengthError, r"at most the shard_size of 54, not 50 \+ 5"),
        ({"request_cost": -1}, LengthError, "request_cost must be"),
    ],
)
def test_bad_requests(change, error, message):
    with pytest.raises(error, match=message):
        Code(4, 3).plan_range(**{"lost": 1, "shard_size": 54, "offset": 0, "length": 5, **change})


@pytest.mark.parametrize("length", [5, 200])
def test_bad_buffers(length):
    code = Code(4, 3)
    _, shards = stripe(code, 8)
    plan = code.plan_range(2, len(shards[0]), 6, length)
    data = fetch(shards, plan.reads)
    helper = min(data)
    with pytest.raises(TooFewShardsError):
        plan.rebuild({node: part for node, part in data.items() if node != helper})
    with pytest.raises(NodeError):
        plan.rebuild(data | {2: b""})
    with pytest.raises(LengthError):
        plan.rebuild(data | {helper: data[helper][1:]})
    with pytest.raises(LengthError):
        plan.rebuild(data, out=bytearray(length + 1))
    both = memoryview(bytearray(length - 1) + data[helper])
    with pytest.raises(BufferUseError, match="shares memory"):
        plan.rebuild(data | {helper: both[length - 1 :]}, out=both[:length])
    assert both == bytes(length - 1) + data[helper]
