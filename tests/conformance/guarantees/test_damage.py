"""The right bytes when k good fragments are supplied, and otherwise an error naming a bad one."""

import random
import re

import pytest
from pyeclib.ec_iface import (
    ECBadFragmentChecksum,
    ECDriverError,
    ECDriverErrorWithPosition,
    ECInvalidFragmentMetadata,
    ECInvalidParameter,
)

from tests.conformance.cases import Case, flipped, sample

# Swift's auditor quarantines on these.
CORRUPT = (ECBadFragmentChecksum, ECInvalidFragmentMetadata)


def header_size(driver, fragment):
    return len(fragment) - driver.get_metadata(fragment, True)["size"]


def damaged_forms(driver, fragment):
    """Forms that are no fragment at all, or that fail their own checksums."""
    header = header_size(driver, fragment)
    return {
        "first bit": flipped(fragment, 0),
        "end of header": flipped(fragment, header - 1),
        "start of shard": flipped(fragment, header),
        "padding": flipped(fragment, -1),
        "one byte short": fragment[:-1],
        "one byte long": fragment + b"\0",
        "header alone": fragment[:header],
        "half a header": fragment[: header // 2],
        "empty": b"",
        "zeroed": bytes(len(fragment)),
        "zeroed shard": fragment[:header].ljust(len(fragment), b"\0"),
        "largest fields": fragment[:4] + b"\xff" * (header - 4) + fragment[header:],
    }


def foreign_forms(case, driver, index):
    """Sound fragments that belong elsewhere."""
    data = sample(case.size)
    wider = Case("coop_msr", case.k, case.m + 2).open().encode(data)
    return {
        "object of the same size": driver.encode(sample(case.size, seed=1))[index],
        "object with one other bit": driver.encode(flipped(data, 0))[index],
        "shorter object": driver.encode(data[:-1])[index],
        "other shape": wider[index],
        "index out of range": wider[case.n],
        "other driver": Case("isa_l_rs_cauchy", case.k, case.m).open().encode(data)[index],
    }


def test_k_good_fragments_outweigh_a_damaged_one(case, driver, data, fragments):
    for index in (0, case.n - 1):
        good = [fragment for fragment in fragments if fragment is not fragments[index]][: case.k]
        for kind, bad in damaged_forms(driver, fragments[index]).items():
            for supplied in ([bad, *good], [*good, bad]):
                assert driver.decode(supplied) == data, kind
                assert driver.reconstruct(supplied, [index]) == [fragments[index]], kind


def test_k_good_fragments_outweigh_a_foreign_one(case, driver, data, fragments):
    if case.k == 1:
        pytest.skip("a foreign fragment is a whole object")
    good = fragments[case.m :]
    for index in (0, case.n - 1):
        for kind, bad in foreign_forms(case, driver, index).items():
            for supplied in ([bad, *good], [*good, bad]):
                assert driver.decode(supplied) == data, kind
                assert driver.reconstruct(supplied, [0]) == fragments[:1], kind


def test_a_damaged_copy_does_not_hide_the_good_one(case, driver, data, fragments):
    good = fragments[: case.k]
    assert driver.decode([flipped(fragment, -1) for fragment in good] + good) == data


def test_any_m_fragments_may_be_damaged_at_once(case, driver, data, fragments):
    chooser = random.Random(2)
    for _ in range(20):
        supplied = list(fragments)
        for index in chooser.sample(range(case.n), case.m):
            supplied[index] = chooser.choice([*damaged_forms(driver, fragments[index]).values()])
        chooser.shuffle(supplied)
        assert driver.decode(supplied) == data
        assert driver.decode(supplied, [(3, 9)]) == [data[3:10]]
        assert driver.reconstruct(supplied, list(range(case.n))) == fragments


def test_with_fewer_the_error_names_the_bad_fragment(case, driver, fragments):
    # Both orders of survivors: data alone needs no arithmetic, and must be checked all the same.
    for first in (0, case.m):
        index = first + case.k - 1
        forms = damaged_forms(driver, fragments[index])
        if case.k > 2:  # or there is no majority to say which object is the foreign one
            forms |= foreign_forms(case, driver, index)
        for kind, bad in forms.items():
            supplied = [*fragments[first:index], bad]
            unequal = case.k > 1 and len(bad) != len(supplied[0])
            expected = ECDriverErrorWithPosition if unequal or not bad else CORRUPT
            for call in (driver.decode, lambda given: driver.reconstruct(given, [0])):
                with pytest.raises(ECDriverError) as caught:
                    call(supplied)
                assert isinstance(caught.value, expected), (kind, caught.value)
                names = rf"(fragment|index|position) ({index}|{case.k - 1}|{case.k})\b"
                assert re.search(names, str(caught.value)), (kind, caught.value)


def test_two_objects_are_never_mixed(case, driver, fragments):
    others = driver.encode(sample(case.size, seed=1))
    for split in range(1, case.k):
        with pytest.raises(ECInvalidFragmentMetadata):
            driver.decode(fragments[:split] + others[split : case.k])


def test_two_whole_objects_are_not_chosen_between(case, driver, fragments):
    others = driver.encode(sample(case.size, seed=1))
    with pytest.raises(ECDriverError):
        driver.decode(fragments[: case.k] + others[-case.k :])


def test_a_shard_under_the_header_of_another_is_refused(case, driver, fragments):
    if case.k == 1:
        pytest.skip("the shards may be equal")
    header = header_size(driver, fragments[0])
    grafted = fragments[0][:header] + fragments[1][header:]
    with pytest.raises(ECBadFragmentChecksum):
        driver.decode([grafted, *fragments[1 : case.k]])


def test_every_byte_of_the_header_is_checked(case, driver):
    data = sample(1000)
    first, *rest = driver.encode(data)
    for offset in range(header_size(driver, first)):
        with pytest.raises(CORRUPT):
            driver.get_metadata(flipped(first, offset))
        with pytest.raises(CORRUPT):
            driver.decode([flipped(first, offset), *rest[: case.k - 1]])
        assert driver.decode([flipped(first, offset), *rest]) == data


def test_get_metadata_raises_on_any_damage(driver, fragments):
    for bad in damaged_forms(driver, fragments[-1]).values():
        with pytest.raises(CORRUPT):
            driver.get_metadata(bad)


def test_a_stripe_with_a_foreign_fragment_does_not_verify(case, driver, fragments):
    fragments[-1] = driver.encode(sample(case.size, seed=1))[-1]
    result = driver.verify_stripe_metadata([driver.get_metadata(each) for each in fragments])
    assert result["status"] != 0
    if case.n > 2:
        assert result["bad_fragments"] == [case.n - 1]


def test_an_index_out_of_range_is_refused(case, driver, fragments):
    for index in (-1, case.n, 2**64, "0", None, 0.5):
        with pytest.raises(ECInvalidParameter):
            driver.reconstruct(fragments, [index])
        with pytest.raises(ECDriverError):
            driver.fragments_needed([index])


def test_a_range_is_never_wrapped_around(driver, fragments):
    for bad in [(-1, 5), (0, -2), (9, 3), (0, 2**64)]:
        with pytest.raises(ECInvalidParameter):
            driver.decode(fragments, [bad])
