"""Starting a store with one command."""

import json
import os
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from coopmsr_cli._main import main
from coopmsr_s3._config import load_config


@pytest.fixture
def run(tmp_path, monkeypatch, surroundings):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, config="store.toml"):
        result = CliRunner().invoke(main, ["-c", config, *arguments], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


def locations(config="store.toml"):
    return [node.location for node in load_config(config).node]


def test_it_writes_a_config_and_starts_the_store(run, tmp_path):
    folders = [f"{tmp_path}/disk{number}/coopmsr" for number in range(6)]
    result = run("init", "--code", "3+3", *folders)
    assert "takes 2 GB" in result.stdout and "any 3 nodes" in result.stdout
    assert "nodes 0, 1, 2, 3, 4, 5 share a device" in result.stderr
    *keys, _, command, option, config = shlex.split(result.stdout.strip().splitlines()[-1])
    assert [key.partition("=")[0] for key in keys] == ["COOPMSR_ACCESS_KEY", "COOPMSR_SECRET_KEY"]
    assert (command, option, config) == ("serve", "--config", "store.toml")
    assert locations() == folders and load_config("store.toml").code.m == 3
    run("put", "store.toml", "key")
    assert run("get", "key", "-").stdout == Path("store.toml").read_text()
    assert "share a device" in run("status").stderr


@pytest.mark.parametrize(
    ("count", "shape", "words"),
    [
        (2, "1+1", "takes 2 GB on the nodes. It survives the loss of any 1 node, and writes need"),
        (4, "2+2", "any 2 nodes, and writes go on with 1 node down"),
        (6, "4+2", "takes 1.5 GB"),
        (7, "4+3", "takes 1.75 GB"),
        (12, "8+4", "any 4 nodes, and writes go on with 3 nodes down"),
        (14, "10+4", "takes 1.4 GB"),
    ],
)
def test_it_picks_a_shape_and_says_what_that_means(run, count, shape, words):
    output = run("init", *map(str, range(count))).stdout
    assert f"a {shape} store" in output and words in output
    spare = re.search(r"with (\d) node", output)
    assert int(spare[1] if spare else 0) == load_config("store.toml").may_miss_a_write


def test_paths_keep_their_meaning(run, tmp_path):
    (tmp_path / "etc/deep").mkdir(parents=True)
    (tmp_path / "link").symlink_to("etc/deep")
    names = ['a "b" \\ #é', " blanks ", "./~", "link/../up", "./s3.example.com/x", "%41?$HOME"]
    config = "link/my store.toml"
    assert "--config 'link/my store.toml'" in run("init", *names, config=config).stdout
    assert locations(config) == [os.path.realpath(name) for name in names]
    assert all(os.listdir(name) == ["format-1"] for name in names)
    assert str(tmp_path) not in Path(config).read_text()
    os.chdir("/")
    run("status", config=str(tmp_path / config))


@pytest.mark.s3
def test_urls_and_folders_mix(run, server, site):
    urls = [f"{server.endpoint}/{site.bucket}/{site.prefix(0)}", f"{server.endpoint}/{site.root}"]
    report = json.loads(run("init", "--json", *urls, "folder").stdout)
    assert report == {"created": [1, 2], "config": "store.toml", "k": 2, "m": 1}
    assert locations() == [urls[0].rstrip("/"), urls[1], os.path.abspath("folder")]
    assert site.names(0) == ["coopmsr-node"]


@pytest.mark.parametrize(
    ("arguments", "code", "complaint"),
    [
        ("", 2, "there is no config store.toml. To start one, name its nodes"),
        ("--code 4+2", 2, "--code is for a new store"),
        ("--code 4+2 a b", 2, "needs 6 nodes, and has 2"),
        ("--code 2+0 a b", 2, "m: Input should be greater"),
        ("--code 4,2 a b", 2, "such as 8+4"),
        ("a", 2, "at least 2 nodes"),
        ("disk{1..6}", 2, "has not expanded"),
        ("a disk*/coopmsr", 2, "has not expanded"),
        ("a,b,c d", 2, "looks like a list"),
        ("2+1 a b c", 2, "follows --code"),
        ("other.toml a b", 2, "follows --config"),
        ("a nas:data", 2, "looks like an address"),
        ("/proc/a /proc/b", 1, "cannot be created in /proc"),
        ("a ./a/", 2, "listed twice"),
        ("a a/b", 2, "inside that of node 0"),
        ("a ''", 2, "cannot be a folder's path"),
        ("a 'b\x1b[2J'", 2, "cannot be a folder's path"),
        ("a http://127.0.0.1:1", 2, "names no bucket"),
        ("a http://me:hunter2@127.0.0.1:1/b", 2, "no user, password or query"),
        ("a me:hunter2@127.0.0.1:1/b", 2, "as https://host/bucket/prefix"),
        ("a s3://bucket/prefix", 2, "as https://host/bucket/prefix"),
        ("a s3.example.com/bucket", 2, "create it first"),
        ("a http://127.0.0.1:1/b/x%20y", 2, "prefix: 'x%20y' may hold only"),
        ("a photos", 1, "holds other files, such as 'cat.jpg'"),
        ("a photos/cat.jpg", 1, "cannot be a folder"),
        ("a .", 2, "inside that of node 1"),
    ],
)
def test_a_mistake_leaves_nothing_behind(run, tmp_path, arguments, code, complaint):
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/cat.jpg").touch()
    output = run("init", *shlex.split(arguments), code=code).output
    assert complaint in output and "hunter2" not in output and "\x1b" not in output
    assert {path.name for path in tmp_path.rglob("*")} == {"photos", "cat.jpg"}


def test_it_overwrites_no_config_and_no_store(run):
    run("init", "a", "b", "c", "d")
    run("put", "store.toml", "key")
    config = Path("store.toml").read_text()
    assert "never overwrites" in run("init", "e", "f", code=2).stderr
    assert Path("store.toml").read_text() == config and not os.path.exists("e")

    os.unlink("store.toml")
    assert "a 2+2 store, not 3+1" in run("init", "--code=3+1", *"abcd", code=2).stderr
    assert "is this store's node 1" in run("init", *"bacd", code=2).stderr
    words = run("init", *"abce").stderr  # So a config that was lost can be written again.
    assert "node 3 joined the store that is on nodes 0, 1, 2" in words
    assert run("get", "key", "-").stdout == config


def test_a_link_that_leads_nowhere_is_named(run):
    os.symlink("unmounted/disk", "a")
    assert "which leads nowhere" in run("init", "a/coopmsr", "b", code=1).stderr


def test_a_mount_point_gets_a_warning(run, monkeypatch):
    monkeypatch.setattr(os.path, "ismount", lambda path: path == "b")
    assert "b is a mount point" in run("init", "a", "b").stderr
