import subprocess
import sys

import pytest
from click.testing import CliRunner

from coopmsr import __version__, active_kernel
from coopmsr_cli._main import main


def test_version_names_the_kernel():
    output = CliRunner().invoke(main, ["--version"]).output
    assert output == f"coopmsr {__version__} (kernel: {active_kernel()})\n"


def test_help_loads_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "coopmsr_cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip().partition(".")[0] for line in result.stderr.splitlines()}
    assert "click" in loaded and "repair" in result.stdout
    assert not loaded & {"botocore", "pydantic", "rich", "dask", "matplotlib", "numpy", "pyeclib"}


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completion_scripts(shell):
    assert (
        f"_COOPMSR_COMPLETE={shell}_complete"
        in CliRunner().invoke(main, ["completion", shell]).stdout
    )


@pytest.mark.parametrize(("typed", "offered"), [("rep", "repair"), ("repair --mer", "--merge-gap")])
def test_completion(typed, offered):
    environment = {
        "_COOPMSR_COMPLETE": "bash_complete",
        "COMP_WORDS": f"coopmsr {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    result = CliRunner().invoke(main, env=environment, prog_name="coopmsr")
    assert result.stdout == f"plain,{offered}\n"
