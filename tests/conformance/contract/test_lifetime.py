import pytest
from pyeclib.ec_iface import ECBackendInstanceNotAvailable, ECDriverError


def test_a_driver_describes_itself(case, driver):
    ec_type = "None" if "." in case.driver else case.driver
    assert (driver.k, driver.m) == (case.k, case.m)
    assert repr(driver) == f"ECDriver(ec_type={ec_type!r}, k={case.k}, m={case.m})"


def test_impossible_options_are_refused(case, driver):
    for options in [{"k": 0}, {"m": -1}, {"k": 200, "m": 100}, {"chksum_type": "guess"}]:
        with pytest.raises(ECDriverError):
            case.open(**options)


def test_options_for_other_drivers_are_ignored(case, data, fragments):
    """pyeclib's own `pyeclib-backend` command passes a local parity to every type."""
    assert case.open(local_parity=2, validate=True).encode(data) == fragments


def test_a_closed_driver_refuses_work(driver, data, fragments):
    metadata = [driver.get_metadata(fragment) for fragment in fragments]
    driver.close()
    for method, arguments in [
        (driver.encode, [data]),
        (driver.decode, [fragments]),
        (driver.reconstruct, [fragments[1:], [0]]),
        (driver.fragments_needed, [[0]]),
        (driver.get_metadata, [fragments[0]]),
        (driver.verify_stripe_metadata, [metadata]),
        (driver.get_segment_info, [100, 10]),
    ]:
        with pytest.raises(ECBackendInstanceNotAvailable):
            method(*arguments)


def test_closing_twice_leaves_other_instances_working(case, driver, data, fragments):
    other = case.open()
    driver.close()
    driver.close()
    assert other.decode(fragments[case.m :]) == data
