def pytest_addoption(parser):
    parser.addoption(
        "--ec-driver",
        action="append",
        metavar="DRIVER",
        help="run tests/conformance on this pyeclib driver alone: an ec_type such as "
        "liberasurecode_rs_vand, or a class such as package.module.Driver",
    )
