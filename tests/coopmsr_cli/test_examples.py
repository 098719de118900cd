"""The examples in config/ load."""

import shlex
import shutil
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

from coopmsr_cli._commands.upkeep import repair
from coopmsr_s3._compat import tomllib
from coopmsr_s3._config import load_config, parse_config
from tests.coopmsr_swift.cluster import EXAMPLE as SWIFT_EXAMPLE

EXAMPLES = Path(__file__).parents[2] / "config"
UNITS = [EXAMPLES / "coopmsr-repair.service", EXAMPLES / "coopmsr-repair.timer"]


def test_no_example_goes_untested():
    tested = {EXAMPLES / "store.toml", *UNITS, SWIFT_EXAMPLE}
    assert set(EXAMPLES.iterdir()) == tested


def test_the_store_example_shows_the_defaults():
    text = (EXAMPLES / "store.toml").read_text()
    bare = {"code": {"k": 4, "m": 3}, "node": tomllib.loads(text)["node"]}
    assert load_config(EXAMPLES / "store.toml").model_dump() == parse_config(bare).model_dump()
    other_rule = text.replace("# min_symbol =", "min_symbol =").replace("request_cost =", "# ")
    assert parse_config(tomllib.loads(other_rule)).code.min_symbol
    for key in ("prefix", "region", "profile", "capacity", "zone"):
        uncommented = tomllib.loads(text.replace(f"# {key} =", f"{key} ="))
        assert getattr(parse_config(uncommented).node[0], key)


def test_the_service_runs_a_valid_command():
    units = ConfigParser()
    units.read(UNITS)
    _, command, *options = shlex.split(units["Service"]["ExecStart"])
    assert command == repair.name
    assert repair.make_context(command, options).params["limit_rate"] == 100_000_000
    assert units["Timer"]["OnCalendar"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:
        text = unit.read_text().replace("/usr/local/bin/coopmsr", sys.executable)
        (tmp_path / unit.name).write_text(text)
    command = ["systemd-analyze", "verify", *tmp_path.iterdir()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "coopmsr" not in result.stderr, result.stderr
