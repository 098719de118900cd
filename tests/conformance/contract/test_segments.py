import pytest
from pyeclib.ec_iface import ECInvalidParameter

SEGMENT = 70_000


def encoded_length(driver, size):
    return len(driver.encode(bytes(size))[0])


def test_one_segment(case, driver):
    """Swift announces an archive's length from this figure, before it encodes anything."""
    for size in (1, 2, case.k + 1, 1000, 4096, 131_071, 131_072, (1 << 20) - 1, 1 << 20):
        length = encoded_length(driver, size)
        assert driver.get_segment_info(size, 1 << 20) == {
            "segment_size": size,
            "last_segment_size": size,
            "fragment_size": length,
            "last_fragment_size": length,
            "num_segments": 1,
        }


def test_several_segments(driver):
    for full, tail in [(1, SEGMENT), (1, 5000), (2, SEGMENT - 1), (99, 30_001)]:
        assert driver.get_segment_info(full * SEGMENT + tail, SEGMENT) == {
            "segment_size": SEGMENT,
            "last_segment_size": tail,
            "fragment_size": encoded_length(driver, SEGMENT),
            "last_fragment_size": encoded_length(driver, tail),
            "num_segments": full + 1,
        }


def test_segments_add_up_around_a_boundary(case, driver):
    for size in (full * SEGMENT + tail for full in (1, 3) for tail in range(-1, case.k + 2)):
        info = driver.get_segment_info(size, SEGMENT)
        assert (info["num_segments"] - 1) * info["segment_size"] + info["last_segment_size"] == size
        assert info["fragment_size"] == encoded_length(driver, info["segment_size"])
        assert info["last_fragment_size"] == encoded_length(driver, info["last_segment_size"])


def test_a_tiny_tail_joins_the_segment_before_it(case, driver):
    if case.k == 1:
        pytest.skip("no tail is shorter than one byte per data fragment")
    for full in (1, 3):
        info = driver.get_segment_info(full * SEGMENT + 1, SEGMENT)
        assert (info["num_segments"], info["last_segment_size"]) == (full, SEGMENT + 1)


def test_no_data_has_no_segments(driver):
    assert driver.get_segment_info(0, SEGMENT)["num_segments"] == 0


def test_byte_ranges_map_to_segments(driver):
    wanted = (SEGMENT - 1, 2 * SEGMENT)
    assert driver.get_segment_info_byterange([wanted], 5 * SEGMENT, SEGMENT) == {
        wanted: {0: (SEGMENT - 1, SEGMENT - 1), 1: (0, SEGMENT - 1), 2: (0, 0)}
    }


def test_sizes_must_be_integers(driver):
    for sizes in [("1", SEGMENT), (1, None), (1.5, SEGMENT)]:
        with pytest.raises(ECInvalidParameter):
            driver.get_segment_info(*sizes)
