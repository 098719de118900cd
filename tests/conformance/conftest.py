import pytest
from pyeclib.ec_iface import ECDriverError

from tests.conformance.cases import OURS, REFERENCE, cases_for, sample


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("ec_driver")
        cases = [case for driver in chosen or [REFERENCE] for case in cases_for(driver)]
        if not chosen:
            cases += OURS
        if metafunc.definition.path.parent.name == "guarantees":
            cases = [case for case in cases if case in OURS]
        metafunc.parametrize("case", cases, ids=str)


@pytest.fixture
def driver(case):
    try:
        return case.open()
    except ECDriverError as error:
        if case.driver == REFERENCE or case in OURS or not _opens_any_shape(case.driver):
            raise
        pytest.skip(f"the driver refuses this shape: {error}")


def _opens_any_shape(driver):
    for case in cases_for(driver):
        try:
            case.open()
        except ECDriverError:
            continue
        return True
    return False


@pytest.fixture
def data(case):
    return sample(case.size)


@pytest.fixture
def fragments(driver, data):
    return driver.encode(data)
