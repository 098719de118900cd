"""Trouble on the user's own machine, with the command run as a shell runs it."""

import os
import subprocess
import sys

import pytest


@pytest.fixture
def shell(configured, tmp_path):
    def run(script, **variables):
        script = f'coopmsr() {{ "{sys.executable}" -m coopmsr_cli "$@"; }}; {script}'
        options = {"env": os.environ | variables, "cwd": tmp_path, "capture_output": True}
        return subprocess.run(["bash", "-c", script], **options)

    return run


def test_get_to_dev_stdout_joins_the_stream(shell, site, tmp_path):
    site.put("key", b"object\n")
    assert shell("{ echo a; coopmsr get key /dev/stdout; echo b; } >> log").returncode == 0
    assert (tmp_path / "log").read_bytes() == b"a\nobject\nb\n"


def test_ls_lists_keys_that_the_locale_lacks(shell, site):
    site.put_empty_objects(["é", "日本語", "😀"])
    result = shell("coopmsr ls", PYTHONIOENCODING="latin-1")
    keys = [line.split()[-1] for line in result.stdout.splitlines()]
    assert (result.returncode, keys) == (0, [b"\xe9", rb"\u65e5\u672c\u8a9e", rb"\U0001f600"])


@pytest.mark.parametrize(
    "command", ["status", "put store.toml key", "repair --json", "ls", "get key -", "--help"]
)
def test_a_full_standard_output_is_one_line(shell, site, command):
    site.put("key", b"data")
    result = shell(f"coopmsr {command} > /dev/full")
    (line,) = [text for text in result.stderr.decode().splitlines() if "share a device" not in text]
    assert result.returncode == 1 and "No space left" in line and "node" not in line


def test_a_full_standard_error_stops_no_repair(shell, site):
    site.put("key", b"data")
    site.spoil(1, site.shard("key"))
    assert shell("coopmsr repair --deep 2> /dev/full").returncode == 0


@pytest.mark.parametrize("nodes", ["folders", pytest.param("buckets", marks=pytest.mark.s3)])
def test_too_few_descriptors_are_not_blamed_on_a_node(shell, site, nodes):
    site.put("key", b"data")
    result = shell("ulimit -n 8; coopmsr status")
    assert result.returncode == 1 and result.stdout == b""
    assert b"Too many open files" in result.stderr and result.stderr.count(b"\n") == 1


def test_no_store_is_no_success(shell, tmp_path):
    for command in ("check --deep", "status", "ls", "gc", "repair --metrics metrics"):
        result = shell(f"coopmsr {command}")
        assert result.returncode == 1 and b"no store is there" in result.stderr, command
    assert "coopmsr_repair_success 0" in (tmp_path / "metrics").read_text()


def test_a_folder_that_the_locale_cannot_name(shell, tmp_path):
    config = tmp_path / "store.toml"
    config.write_text(config.read_text().replace("node-0", "é"), "utf-8")
    result = shell("coopmsr status", LC_ALL="C", PYTHONCOERCECLOCALE="0", PYTHONUTF8="0")
    assert result.returncode == 2 and b"cannot be written in this locale" in result.stderr
