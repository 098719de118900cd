import gc
import os
from pathlib import Path

# What builds or waits goes first, and what is short last. A package stays together, so that it
# starts its servers once.
_ORDER = {
    "test_releases.py": -3,
    "coopmsr_swift": -2,
    "coopmsr_cli": -1,
    "coopmsr": 1,
    "conformance": 2,
}


def pytest_addoption(parser):
    parser.addoption(
        "--ec-driver",
        action="append",
        metavar="DRIVER",
        help="run tests/conformance on this pyeclib driver alone: an ec_type such as "
        "liberasurecode_rs_vand, or a class such as package.module.Driver",
    )


def pytest_configure(config):
    """If workers outnumber cores, each keeps to one. Its threads and servers mostly wake each
    other, which costs more across cores.
    """
    gc.set_threshold(20_000)  # At the usual 700, collections take a twentieth of the time.
    if (worker := getattr(config, "workerinput", None)) and hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if worker["workercount"] >= 2 * len(cores):
            os.sched_setaffinity(0, [cores[int(worker["workerid"][2:]) % len(cores)]])


def pytest_collection_modifyitems(items):
    top = Path(__file__).parent
    items.sort(key=lambda item: _ORDER.get(item.path.relative_to(top).parts[0], 0))


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks every module and test again.
