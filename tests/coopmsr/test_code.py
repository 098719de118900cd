"""`Code`: buffers, sizes, threads and named errors."""

import array
import doctest
import mmap
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import combinations
from types import MappingProxyType

import numpy as np
import pytest

from coopmsr import (
    BufferUseError,
    Code,
    CoopMSRError,
    LengthError,
    NodeError,
    TooFewShardsError,
    _code,
)
from coopmsr._solving import program
from tests.coopmsr.support import cooperate, fetch, random_bytes, stripe

CODE = Code(4, 3, "compact")
DATA, SHARDS = stripe(CODE)
SIZE, SHARD = len(DATA), len(SHARDS[0])
KEPT = {node: SHARDS[node] for node in (1, 2, 4, 6)}


def test_the_docstring_example():
    assert doctest.testmod(_code) == (0, 9)


@pytest.mark.parametrize(
    "code", [Code(3, 1), Code(3, 2), Code(2, 3, "cover"), Code(5, 3, "mesh")], ids=repr
)
def test_every_small_size(code):
    for size in range(2 * code.k * code.subpacketization + 2):
        data = random_bytes(size, size)
        shards = code.encode(data)
        assert {len(shard) for shard in shards} == {code.shard_size(size)}
        assert code.decode(dict(list(enumerate(shards))[code.m :]), size) == data
        plan = code.plan_repair([code.k - 1], len(shards[0]))
        assert plan.rebuild(fetch(shards, plan.reads)) == {code.k - 1: shards[code.k - 1]}


@pytest.mark.parametrize("symbol_size", [16383, 32768, 32769, 50001])
def test_symbols_of_several_strips(symbol_size):
    data, shards = stripe(CODE, symbol_size)
    assert CODE.decode({node: shards[node] for node in KEPT}, len(data)) == data
    # Each byte position is its own codeword, so one column must encode alone.
    column = [shard[symbol_size - 2 :: symbol_size] for shard in shards]
    assert CODE.encode(b"".join(column[:4])) == column
    for pair in ((0, 1), (0, 6)):
        assert cooperate(CODE.plan_repair(pair, len(shards[0])), shards) == {
            j: shards[j] for j in pair
        }


@pytest.mark.parametrize(
    "shape", [(253, 1, "rs"), (1, 127, "rs"), (85, 85, "rs"), (2, 40, "compact")]
)
def test_the_edges_of_the_field(shape):
    code = Code(*shape)
    data, shards = stripe(code, 2)
    assert code.decode(dict(list(enumerate(shards))[code.m :]), len(data)) == data


def test_any_buffer_is_input():
    data = random_bytes(432)
    mapped = mmap.mmap(-1, len(data))
    mapped[:] = data
    doubled = np.repeat(np.frombuffer(data, np.uint8), 2)
    grid = np.frombuffer(data, np.uint16).reshape(8, -1)
    for buffer in (
        bytearray(data),
        array.array("I", data),
        mapped,
        grid,
        np.asfortranarray(grid),
        doubled[::2],
    ):
        assert CODE.encode(buffer) == CODE.encode(data)
    assert (
        CODE.decode({np.int64(j): np.frombuffer(s, np.uint8) for j, s in KEPT.items()}, SIZE)
        == DATA
    )


def test_callers_buffers_are_used_without_a_copy():
    data, shards = stripe(CODE, 10_000)
    length = len(shards[0])
    memory = memoryview(bytearray(data).ljust(7 * length, b"\xff"))
    out = [memory[j * length : (j + 1) * length] for j in range(7)]
    tracemalloc.start()
    try:
        assert all(a is b for a, b in zip(CODE.encode(memory[: len(data)], out), out, strict=True))
        assert tracemalloc.get_traced_memory()[1] < length / 10
    finally:
        tracemalloc.stop()
    assert out == shards
    out[0][:] = out[3][:] = bytes(length)
    whole = memory[: len(data)]
    assert CODE.decode({j: out[j] for j in KEPT}, len(data), whole) is whole
    assert whole == data


@pytest.mark.parametrize("pair", [(0, 1), (0, 6)])
def test_newcomers_write_messages_into_callers_buffers(pair):
    for newcomer in CODE.plan_repair(pair, SHARD).newcomers.values():
        data, out = fetch(SHARDS, newcomer.reads), bytearray(newcomer.message_size)
        assert newcomer.message(data, out=out) is out
        assert out == newcomer.message(data)


def test_other_containers_give_the_same_bytes():
    out = tuple(bytearray(SHARD) for _ in range(7))
    assert CODE.encode(DATA, iter(out)) == list(out) == SHARDS
    gapped = {j: np.repeat(np.frombuffer(s, np.uint8), 2)[::2] for j, s in KEPT.items()}
    for shards in (MappingProxyType(KEPT), dict(reversed(KEPT.items())), gapped):
        assert CODE.decode(shards, np.int64(SIZE), bytearray(SIZE)) == DATA
    assert CODE.decode(dict.fromkeys(KEPT, array.array("B")), 0) == b""


def test_no_call_keeps_a_buffer():
    data, spare = bytearray(DATA), bytearray(SIZE + 1)
    shards = [bytearray(shard) for shard in SHARDS]
    kept = {node: shards[node] for node in KEPT}
    buffers = [data, spare, *shards]
    before = [*map(sys.getrefcount, buffers)]
    for call in (
        lambda: CODE.encode(data, shards),
        lambda: CODE.encode(data, [*shards[:6], spare]),
        lambda: CODE.encode(data, [*shards[:6], shards[0]]),
        lambda: CODE.decode(kept, SIZE, data),
        lambda: CODE.decode(kept, SIZE, spare),
        lambda: CODE.decode(kept | {0: spare}, SIZE),
    ):
        with suppress(CoopMSRError):
            call()
    assert [*map(sys.getrefcount, buffers)] == before


def test_threads_share_a_code_while_its_cache_churns(monkeypatch):
    monkeypatch.setattr(program, "MAX_CACHE_BYTES", 100_000)
    code = Code(5, 4)
    data, shards = stripe(code, 200)

    def decode(kept):
        return code.decode({node: shards[node] for node in kept}, len(data))

    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(decode, [*combinations(range(9), 5)] * 4)) == {data}
    decode(range(9))
    cache = program._cache
    assert cache.memory == sum(program.memory for program in cache.programs.values()) <= 100_000


def test_codes_are_values():
    assert pickle.loads(pickle.dumps(CODE)) == CODE == Code(4, 3) != Code(4, 3, "rs")
    assert len({CODE, Code(np.int32(4), 3)}) == 1


def overlapping_outputs():
    return CODE.encode(DATA, [bytearray(SHARD)] * 7)


def output_inside_the_data():
    memory = memoryview(bytearray(7 * SHARD + 1))
    return CODE.encode(memory[:SIZE], [memory[1 + j * SHARD :][:SHARD] for j in range(7)])


def output_over_a_shard():
    shard = bytearray(SHARDS[1])
    return CODE.reconstruct(KEPT | {1: shard}, [0], {0: shard})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: CODE.encode("text"), BufferUseError, "data must be bytes-like"),
        (lambda: CODE.encode(7), BufferUseError, "data must be bytes-like"),
        (lambda: CODE.encode(DATA, SHARDS), BufferUseError, r"out\[0\] must be a writable"),
        (lambda: CODE.encode(DATA, [bytearray(SHARD)]), NodeError, "7 buffers"),
        (lambda: CODE.encode(DATA, [bytearray(5)] * 7), LengthError, f"{SHARD} bytes, not 5"),
        (overlapping_outputs, BufferUseError, "shares memory"),
        (output_inside_the_data, BufferUseError, "shares memory"),
        (output_over_a_shard, BufferUseError, "shares memory"),
        (lambda: CODE.decode(SHARDS, SIZE), NodeError, "must map node indexes"),
        (lambda: CODE.decode({0: SHARDS[0]}, SIZE), TooFewShardsError, "needs 4 shards, and got 1"),
        (lambda: CODE.decode(KEPT | {7: SHARDS[0]}, SIZE), NodeError, "0 to 6, not 7"),
        (lambda: CODE.decode(KEPT | {-1: SHARDS[0]}, SIZE), NodeError, "not -1"),
        (lambda: CODE.decode(KEPT | {"0": SHARDS[0]}, SIZE), NodeError, "not '0'"),
        (lambda: CODE.decode(KEPT | {6: b"short"}, SIZE), LengthError, r"shards\[6\] must have"),
        (lambda: CODE.decode(KEPT | {6: None}, SIZE), BufferUseError, r"shards\[6\]"),
        (lambda: CODE.decode(dict.fromkeys(KEPT, b"odd"), 3), LengthError, "multiple of 27"),
        (lambda: CODE.decode(KEPT, SIZE + 2), LengthError, "but these have"),
        (lambda: CODE.decode(KEPT, 2**80), LengthError, "but these have"),
        (lambda: CODE.decode(KEPT, 2**62), LengthError, "but these have"),
        (lambda: CODE.decode(KEPT | {False: SHARDS[0]}, SIZE), NodeError, "not False"),
        (lambda: CODE.decode(KEPT, SIZE, DATA), BufferUseError, "out must be a writable"),
        (lambda: CODE.decode(KEPT, -1), LengthError, "size must be an integer"),
        (lambda: CODE.decode(KEPT, SIZE, bytearray(SIZE + 1)), LengthError, "out must have"),
        (lambda: CODE.reconstruct(KEPT, [1]), NodeError, "among the shards given"),
        (lambda: CODE.reconstruct(KEPT, [0], {3: bytearray(SHARD)}), NodeError, r"nodes \[0\]"),
        (lambda: CODE.plan_repair([], SHARD), NodeError, "at least one"),
        (lambda: CODE.plan_repair(1, SHARD), NodeError, "must be a list"),
        (lambda: CODE.plan_repair([1, 1], SHARD), NodeError, "twice"),
        (lambda: CODE.plan_repair([1.0], SHARD), NodeError, "not 1.0"),
        (lambda: CODE.plan_repair([1], SHARD, [1]), NodeError, "both lost and unavailable"),
        (lambda: CODE.plan_repair([0, 1], SHARD, [2, 3]), TooFewShardsError, "at most 3"),
        (lambda: CODE.plan_repair([1], SHARD + 1), LengthError, "multiple of 27"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
