"""The commands for folders and versions."""

import json
import os
from pathlib import Path

import pytest

from tests.coopmsr_s3 import proxy as faults


@pytest.mark.s3
def test_folders(coopmsr, site):
    os.makedirs("in/sub")
    Path("in/sub/\x1b[2J").write_text("text")
    os.symlink("sub", "in/link")
    listed = coopmsr("put", "-r", "in", "p", "--dry-run")
    assert "p/sub/\\x1b[2J" in listed.stdout and "'in/link': a symbolic link" in listed.stderr
    assert "Stored 1 object, 4 B; 1 skipped." in coopmsr("put", "-r", "in", "p").stdout
    assert json.loads(coopmsr("put", "-r", "in", "p", "--json").stdout)["unchanged"] == 1
    site.put("p/..", b"x")
    assert "could not get 'p/..'" in coopmsr("get", "-r", "p", "out", code=1).stderr
    assert Path("out/sub/\x1b[2J").read_text() == "text"
    site.proxy.fail(faults.reset, nodes=[0])
    assert "Removed 2 objects" in coopmsr("rm", "-r", "p", code=3).stdout
    assert "no key starts with" in coopmsr("get", "-r", "p", "out", code=1).stderr


def test_wrong_usage(coopmsr):
    Path("file").touch()
    for arguments in (
        ["rm", "-r", ""],
        ["rm", "--dry-run", "key"],
        ["put", ".", "key"],
        ["put", "-r", "file", "p"],
        ["get", "key", "."],
        ["get", "-r", "p", "-"],
        ["get", "-r", "p", "out", "--range", "0-1"],
    ):
        coopmsr(*arguments, code=2)


def test_versions(coopmsr):
    coopmsr("put", "-", "a", stdin="first")
    coopmsr("rm", "a")
    deletion, first = map(json.loads, coopmsr("ls", "--versions", "--json").stdout.splitlines())
    assert ("size" in deletion, deletion["deleted"], first["size"]) == (False, True, 5)
    assert f"deleted {deletion['version']} a" in coopmsr("ls", "--versions").stdout
    assert coopmsr("get", "a", "-", "--version", first["version"]).stdout == "first"
    coopmsr("gc", "--keep-replaced", "0s")
    coopmsr("get", "a", "-", "--version", first["version"], code=1)


def test_force_purge_and_the_end_of_a_tombstone(coopmsr, site):
    os.mkdir("in")
    Path("in/a").write_text("text")
    coopmsr("put", "-r", "in", "p")
    site.delete(0, site.shard("p/a"))
    assert "missing on node 0" in coopmsr("put", "-r", "in", "p", code=3).stderr
    assert "Stored 1 object" in coopmsr("put", "-r", "in", "p", "--force").stdout
    coopmsr("rm", "-r", "p", "--purge")
    assert site.names(1, "shards/") == []
    assert "Deleted 7 stored items" in coopmsr("gc", "--keep-deletions", "0").stdout
    assert coopmsr("ls", "--versions").stdout == ""
