import random
from itertools import combinations

import pytest
from pyeclib.ec_iface import (
    ECDriverError,
    ECDriverErrorWithPosition,
    ECInsufficientFragments,
    ECInvalidFragmentMetadata,
    ECInvalidParameter,
)

from tests.conformance.cases import sample, without


def erasure_patterns(case):
    for count in range(case.m + 1):
        yield from combinations(range(case.n), count)


@pytest.fixture(params=["decode", "reconstruct"])
def operation(request, driver):
    if request.param == "decode":
        return driver.decode
    return lambda fragments: driver.reconstruct(fragments, [0])


def test_encode_gives_a_list_of_equally_long_bytes(case, fragments):
    assert type(fragments) is list
    assert [type(fragment) for fragment in fragments] == [bytes] * case.n
    assert len({len(fragment) for fragment in fragments}) == 1


def test_another_instance_gives_the_same_fragments(case, data, fragments):
    assert case.open().encode(data) == fragments


def test_no_fragment_begins_with_a_space(driver):
    """Swift's proxy takes that for a keep-alive and drops the fragment."""
    for size in (0, 1, 32, 0x2020):
        assert not any(fragment.startswith(b" ") for fragment in driver.encode(b" " * size))


def test_encode_refuses_what_is_not_bytes(driver):
    for value in ("text", 7, None, [], {}, object()):
        with pytest.raises(ECInvalidParameter):
            driver.encode(value)


def test_every_erasure_pattern_decodes(case, driver, data, fragments):
    for lost in erasure_patterns(case):
        decoded = driver.decode(without(fragments, lost))
        assert type(decoded) is bytes
        assert decoded == data, lost


def test_every_erasure_pattern_reconstructs(case, driver, fragments):
    for lost in erasure_patterns(case):
        rebuilt = driver.reconstruct(without(fragments, lost), list(lost))
        assert rebuilt == [fragments[index] for index in lost], lost
        assert all(type(fragment) is bytes for fragment in rebuilt)


def test_one_index_reconstructs_while_others_are_missing(case, driver, fragments):
    """Swift always passes exactly k fragments and one index."""
    shuffler = random.Random(1)
    for index in range(case.n):
        survivors = shuffler.sample(without(fragments, [index]), case.k)
        assert driver.reconstruct(survivors, [index]) == [fragments[index]]


def test_short_and_odd_lengths(case, driver):
    for size in (0, 1, case.k - 1, case.k, case.k + 1, 255, 4096, 65_537):
        data = sample(size)
        fragments = driver.encode(data)
        assert len(fragments) == case.n
        assert driver.decode(fragments) == data
        assert driver.decode(fragments[case.m :]) == data
        assert driver.reconstruct(fragments[case.m :], [0]) == fragments[:1]


def test_trailing_zeros_are_not_taken_for_padding(case, driver):
    for data in (bytes(1), bytes(1000), b"x" + bytes(1000)):
        assert driver.decode(driver.encode(data)[case.m :]) == data


def test_fragments_come_in_any_order_and_any_iterable(driver, data, fragments):
    for container in (list, tuple, set, iter, reversed):
        assert driver.decode(container(fragments[:0:-1])) == data
        assert driver.reconstruct(container(fragments[:0:-1]), [0]) == fragments[:1]


def test_the_list_of_fragments_is_not_changed(operation, fragments):
    given = fragments[:0:-1]
    operation(given)
    assert given == fragments[:0:-1]


def test_a_duplicate_among_enough_fragments_is_harmless(case, driver, data, fragments):
    survivors = fragments[case.m :]
    assert driver.decode(survivors[:1] + survivors) == data


def test_reconstruct_answers_in_ascending_order(case, driver, fragments):
    lost = [case.n - 1, 0][: case.m]
    rebuilt = driver.reconstruct(without(fragments, lost), list(lost))
    assert rebuilt == [fragments[index] for index in sorted(lost)]


def test_reconstruct_also_gives_fragments_that_are_present(case, driver, fragments):
    assert driver.reconstruct(fragments[case.m :], list(range(case.n))) == fragments


def test_forced_metadata_checks_pass_good_fragments(case, driver, data, fragments):
    assert driver.decode(fragments[case.m :], force_metadata_checks=True) == data


def test_ranges_are_inclusive_and_give_a_list(case, driver, data, fragments):
    last, edge = len(data) - 1, len(data) // (case.k + 1)
    ranges = [(0, 0), (last, last), (0, last), (edge, 2 * edge - 1), (5, 20), (10, 15)]
    for survivors in (fragments, fragments[case.m :]):
        pieces = driver.decode(survivors, ranges)
        assert pieces == [data[first : end + 1] for first, end in ranges]
        assert {type(piece) for piece in pieces} == {bytes}


def test_a_range_past_the_end_is_refused(driver, data, fragments):
    for bad in [(0, len(data)), (len(data), len(data)), (1, 2, 3)]:
        with pytest.raises(ECInvalidParameter):
            driver.decode(fragments, [(0, 1), bad])


def test_too_few_fragments(case, operation, fragments):
    with pytest.raises(ECDriverError):
        operation([])
    if case.k > 1:
        too_few = fragments[case.m + 1 :]
        with pytest.raises(ECInsufficientFragments):
            operation(too_few)
        with pytest.raises(ECDriverError):
            operation(too_few + too_few[:1])


def test_unequal_lengths_give_a_position_counted_from_one(case, operation, fragments):
    if case.k == 1:
        pytest.skip("one fragment has only one length")
    survivors = fragments[case.m :]
    survivors[-1] = survivors[-1][:-1]
    with pytest.raises(ECDriverErrorWithPosition) as caught:
        operation(survivors)
    assert caught.value.position == case.k


def test_bytes_that_are_no_fragments_are_refused(case, operation, fragments):
    with pytest.raises(ECInvalidFragmentMetadata):
        operation([sample(len(fragments[0]), seed) for seed in range(case.k)])


def test_the_fragments_needed_are_enough(case, driver, fragments):
    for lost in erasure_patterns(case):
        if lost and lost[-1] - lost[0] <= case.m:
            wanted, excluded = list(lost[::2]), list(lost[1::2])
            needed = driver.fragments_needed(wanted, excluded)
            assert type(needed) is list
            assert len(set(needed)) == len(needed)
            assert set(needed) <= set(range(case.n)) - set(lost)
            rebuilt = driver.reconstruct([fragments[index] for index in needed], wanted)
            assert rebuilt == [fragments[index] for index in wanted]


def test_an_impossible_need_is_refused(case, driver):
    with pytest.raises(ECDriverError):
        driver.fragments_needed(list(range(case.m + 1)))
    with pytest.raises(ECDriverError):
        driver.fragments_needed([0], list(range(1, case.m + 1)))


def test_one_parity_fragment_makes_a_write_quorum(driver):
    assert driver.min_parity_fragments_needed() == 1
