from itertools import combinations, pairwise

import pytest
from pyeclib.ec_iface import ECBadFragmentChecksum, ECDriverError, ECInvalidFragmentMetadata

from tests.conformance.cases import Case, flipped, sample


def fetch(plan, fragments):
    return {
        helper: b"".join(fragments[helper][offset : offset + length] for offset, length in ranges)
        for helper, ranges in plan.reads.items()
    }


@pytest.fixture
def planner(driver):
    return driver.ec_lib_reference.plan_reconstruction


def test_planned_bytes_alone_rebuild_whole_fragments(case, planner, fragments):
    losses = [*combinations(range(case.n), 1), tuple(range(case.m))]
    if case.m > 1:
        losses += combinations(range(case.n), 2)
    for lost in losses:
        plan = planner(list(lost), case.size)
        pieces = fetch(plan, fragments)
        assert not set(pieces) & set(lost)
        assert plan.fragment_size == len(fragments[0])
        assert plan.bytes_read == sum(map(len, pieces.values())) <= case.k * plan.fragment_size
        assert plan.rebuild(pieces) == {index: fragments[index] for index in lost}


def test_ranges_ascend_and_do_not_touch(case, planner):
    for index in range(case.n):
        plan = planner([index], case.size)
        for ranges in plan.reads.values():
            edges = [edge for offset, length in ranges for edge in (offset, offset + length)]
            assert len(edges) == 2 * len(ranges)
            assert edges[0] >= 0 and edges[-1] <= plan.fragment_size
            assert all(before < after for before, after in pairwise(edges))


def test_an_unavailable_helper_is_not_read(case, planner, fragments):
    for count in range(1, case.m):
        unavailable = list(range(case.n - count, case.n))
        plan = planner([0], case.size, unavailable)
        assert not set(plan.reads) & set(unavailable)
        assert plan.rebuild(fetch(plan, fragments)) == {0: fragments[0]}
    with pytest.raises(ECDriverError):
        planner([0], case.size, list(range(1, case.m + 1)))


def test_short_segments(case, driver, planner):
    for size in (0, 1, 1000):
        fragments = driver.encode(sample(size))
        plan = planner([0], size)
        assert plan.rebuild(fetch(plan, fragments)) == {0: fragments[0]}


def test_one_corrupt_helper_never_gives_a_wrong_fragment(case, driver, planner, fragments):
    plan = planner([0], case.size)
    pieces = fetch(plan, fragments)
    foreign = fetch(plan, driver.encode(sample(case.size, seed=1)))
    for helper, piece in pieces.items():
        forms = [flipped(piece, 0), flipped(piece, -1)] + [foreign[helper]] * (len(pieces) > 1)
        for bad in forms:
            with pytest.raises((ECBadFragmentChecksum, ECInvalidFragmentMetadata)):
                plan.rebuild(pieces | {helper: bad})


def test_missing_or_short_pieces_are_refused(case, planner, fragments):
    plan = planner([0], case.size)
    pieces = fetch(plan, fragments)
    for helper, piece in pieces.items():
        rest = {other: pieces[other] for other in pieces if other != helper}
        for bad in (rest, rest | {helper: piece[:-1]}, rest | {helper: piece + b"\0"}):
            with pytest.raises(ECDriverError):
                plan.rebuild(bad)


def test_a_plan_for_another_length_is_refused(case, planner, fragments):
    plan = planner([0], case.size - 1)
    with pytest.raises(ECDriverError):
        plan.rebuild(fetch(plan, fragments))


def test_one_lost_fragment_of_8_plus_4_costs_2_75_shards_and_a_header():
    driver = Case("coop_msr", 8, 4).open().ec_lib_reference
    shard = (1 << 20) // 8
    for index in range(12):
        plan = driver.plan_reconstruction([index], 1 << 20)
        assert plan.bytes_read == 2.75 * shard + (plan.fragment_size - shard)
