import pytest
from click.testing import CliRunner

from coopmsr_cli._main import main
from tests.coopmsr_s3.conftest import new_site, server, site, surroundings  # noqa: F401


@pytest.fixture
def configured(site, tmp_path, monkeypatch):  # noqa: F811
    """Point the commands at `site`, and work in an empty directory."""
    monkeypatch.setenv("COOPMSR_CONFIG", str(site.save_config(tmp_path / "store.toml")))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


@pytest.fixture
def coopmsr(configured):
    """Run a command in this process, and check its exit code."""

    def run(*arguments, code=0, stdin=None):
        result = CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run
