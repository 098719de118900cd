import gc


def pytest_addoption(parser):
    parser.addoption(
        "--ec-driver",
        action="append",
        metavar="DRIVER",
        help="run tests/conformance on this pyeclib driver alone: an ec_type such as "
        "liberasurecode_rs_vand, or a class such as package.module.Driver",
    )


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks every module and test again.
