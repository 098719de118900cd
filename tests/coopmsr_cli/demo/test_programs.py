"""Where the demo's server comes from."""

import sys

import pytest

from coopmsr_cli._demo import programs
from coopmsr_cli._exit import Failure


@pytest.fixture(autouse=True)
def empty_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "rattler", None)


def test_a_weed_on_the_path_is_used_as_it_is(tmp_path):
    (tmp_path / "weed").touch(0o755)
    assert programs.find_program("weed") == str(tmp_path / "weed")
    assert not (tmp_path / "cache").exists()


def test_an_interrupted_fetch_is_not_trusted(tmp_path):
    program = tmp_path / "cache/coopmsr/seaweedfs-4.18/bin/weed"
    program.parent.mkdir(parents=True)
    program.touch(0o755)
    with pytest.raises(Failure, match=r"coopmsr\[demo\]"):
        programs.find_program("weed")
    assert not program.exists()
