import pytest
from pyeclib.ec_iface import ECInvalidFragmentMetadata, ECInvalidParameter

from tests.conformance.cases import flipped, sample

FIELDS = {
    "index": int,
    "size": int,
    "orig_data_size": int,
    "chksum_type": str,
    "chksum": str,
    "chksum_mismatch": int,
    "backend_id": str,
    "backend_version": int,
}


@pytest.fixture
def checksummed(case, driver):
    return case.open(chksum_type="inline_crc32")


def test_formatted_metadata(case, driver, checksummed, data):
    for each in (driver, checksummed):
        for index, fragment in enumerate(each.encode(data)):
            metadata = each.get_metadata(fragment, formatted=True)
            assert {name: type(value) for name, value in metadata.items()} == FIELDS
            assert metadata["index"] == index
            assert metadata["orig_data_size"] == len(data)
            assert len(data) / case.k <= metadata["size"] < len(fragment)
            assert metadata["chksum_mismatch"] == 0


def test_the_metadata_of_a_sound_stripe_verifies(driver, checksummed, data):
    for each in (driver, checksummed):
        metadata = [each.get_metadata(fragment) for fragment in each.encode(data)]
        assert {type(item) for item in metadata} == {bytes}
        assert each.verify_stripe_metadata(metadata) == {"status": 0}


def test_verifying_needs_the_whole_stripe(driver, fragments):
    with pytest.raises(ECInvalidParameter):
        driver.verify_stripe_metadata([driver.get_metadata(each) for each in fragments[1:]])


@pytest.mark.parametrize("offset", [100, -1])
def test_inline_checksums_report_damage_without_raising(case, checksummed, data, offset):
    fragments = checksummed.encode(data)
    bad = sorted({1, case.n - 1})
    for index in bad:
        fragments[index] = flipped(fragments[index], offset)

    mismatches = [checksummed.get_metadata(each, True)["chksum_mismatch"] for each in fragments]
    assert mismatches == [int(index in bad) for index in range(case.n)]
    assert checksummed.verify_stripe_metadata([checksummed.get_metadata(f) for f in fragments]) == {
        "status": -205,
        "reason": "Bad checksum",
        "bad_fragments": bad,
    }


def test_a_damaged_header_raises(driver, checksummed, data):
    for each in (driver, checksummed):
        for fragment in (flipped(each.encode(data)[0], 0), sample(1000)):
            with pytest.raises(ECInvalidFragmentMetadata):
                each.get_metadata(fragment)


def test_a_fragment_must_be_bytes(driver):
    with pytest.raises(ECInvalidParameter):
        driver.get_metadata(None)
