"""`coopmsr swift enable|disable` and the hook itself, in an environment of their own."""

import os
import stat

import pytest

from tests.coopmsr_swift.environment import Environment

HAS_TYPE = "from pyeclib.ec_iface import VALID_EC_TYPES; print(VALID_EC_TYPES.count('coop_msr'))"
MODULES = "import sys; print(sorted(sys.modules))"


@pytest.fixture
def environment(tmp_path):
    return Environment(tmp_path / "an é'nv")


def enable(environment):
    result = environment.coopmsr("swift", "enable")
    assert result.returncode == 0, result.stderr
    return result


def shadow(environment, module, source):
    (environment.site_packages / f"{module}.py").write_text(source)


def test_enable_and_disable_can_be_repeated(environment):
    before = set(environment.site_packages.iterdir())
    assert environment.run(HAS_TYPE).stdout == "0\n"

    enable(environment)
    output = enable(environment).stdout
    (hook,) = set(environment.site_packages.iterdir()) - before
    assert str(hook) in output
    assert environment.run(HAS_TYPE).stdout == "1\n"

    assert environment.coopmsr("swift", "disable").stdout.startswith("Disabled")
    again = environment.coopmsr("swift", "disable")
    assert (again.returncode, "was not enabled" in again.stdout) == (0, True)
    assert environment.run(HAS_TYPE).stdout == "0\n"
    assert set(environment.site_packages.iterdir()) == before


def test_other_users_can_read_the_hook_whatever_the_umask(environment):
    previous = os.umask(0o077)
    try:
        enable(environment)
    finally:
        os.umask(previous)
    (hook,) = environment.site_packages.glob("coopmsr*.pth")
    assert stat.S_IMODE(hook.stat().st_mode) == 0o644


def test_the_hook_imports_nothing_until_pyeclib_is_imported(environment):
    without_hook = environment.run(MODULES).stdout
    enable(environment)
    assert environment.run(MODULES).stdout == without_hook != ""


def test_any_order_of_imports_works(environment):
    enable(environment)
    use = (
        "from pyeclib import ec_iface\n"
        "print(type(ec_iface.__loader__).__name__, ec_iface.ECDriver(k=2, m=3, ec_type=name))"
    )
    for first in [
        "import coopmsr.driver",
        "import coopmsr; coopmsr.register()",
        "import importlib.util; importlib.util.find_spec('pyeclib.ec_iface')",
        "import importlib, pyeclib.ec_iface; importlib.reload(pyeclib.ec_iface)",
    ]:
        result = environment.run(f"{first}\nname = 'coop_msr_cover'\n{use}")
        assert result.stderr == ""
        assert result.stdout == "SourceFileLoader ECDriver(ec_type='coop_msr_cover', k=2, m=3)\n"


@pytest.mark.parametrize("source", ["raise OSError('broken')", "not python (", ""])
def test_a_broken_coopmsr_harms_neither_the_interpreter_nor_pyeclib(environment, source):
    enable(environment)
    shadow(environment, "coopmsr", source)
    quiet = environment.run("print('started')", flags=["-W", "error"])
    assert (quiet.stdout, quiet.stderr) == ("started\n", "")

    result = environment.run(HAS_TYPE, flags=["-W", "error"])
    assert (result.returncode, result.stdout) == (0, "0\n")
    assert "the coop_msr types are unavailable" in result.stderr
    assert "coopmsr_swift_hook.pth" in result.stderr
    assert environment.run(f"import sys; sys.stderr = None; {HAS_TYPE}").stdout == "0\n"


def test_the_hook_outlives_every_package(environment):
    enable(environment)
    environment.paths_file.unlink()
    assert environment.run("").stderr == ""
    assert "No module named 'pyeclib'" in environment.run("import pyeclib.ec_iface").stderr


def test_enable_refuses_an_environment_without_pyeclib(environment):
    shadow(environment, "pyeclib", "raise ImportError('no pyeclib here')")
    result = environment.coopmsr("swift", "enable")
    assert result.returncode == 1
    assert "no pyeclib here" in result.stderr
    assert "coopmsr[pyeclib]" in result.stderr
    assert not list(environment.site_packages.glob("*coopmsr*"))


def test_a_hook_that_cannot_be_written_is_reported(environment):
    (environment.site_packages / "coopmsr_swift_hook.pth").mkdir()
    for command in ("enable", "disable"):
        result = environment.coopmsr("swift", command)
        assert result.returncode == 1
        assert "coopmsr_swift_hook.pth" in result.stderr
        assert "Traceback" not in result.stderr
    assert not list(environment.site_packages.glob(".coopmsr*"))
