import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content, keys_of

COMMAND = [sys.executable, "-m", "coopmsr_cli"]
DATA = content(100_000)
FORBIDDEN = faults.error(403, "AccessDenied")


@pytest.mark.s3
def test_a_days_work(coopmsr, site):
    Path("in").write_bytes(DATA)
    assert coopmsr("put", "in", "a/file").output == "Stored 'a/file', 97.7 KiB.\n"
    assert coopmsr("ls", "a/").stdout.split()[2:] == ["100000", "a/file"]
    site.empty(4, 5)
    assert coopmsr("status", code=3).stdout.count("empty  2 bad shards") == 2
    assert "missing on nodes 4, 5" in coopmsr("check", code=3).stderr
    plan = coopmsr("repair", "--dry-run", "--merge-gap", "1MiB", code=3).stdout
    assert [line.split()[-1] for line in plan.splitlines()[2:5]] == ["10", "10", "8"]

    site.proxy.clear()
    report = json.loads(coopmsr("repair", "--json").stdout)
    counts = ("shards_rebuilt", "bytes_read", "requests", "bytes_exchanged", "health")
    read = site.proxy.shard_bytes
    assert [report[name] for name in counts] == [4, read, 10, read // 5, "healthy"]
    assert "1 healthy" in coopmsr("check", "--deep", "--subset", "1/1").stdout
    assert coopmsr("get", "a/file", "out").output == ""
    assert Path("out").read_bytes() == DATA

    coopmsr("rm", "a/file")
    assert coopmsr("ls").output == ""
    assert "Kept 21 more" in coopmsr("gc").stdout
    assert json.loads(coopmsr("gc", "--keep-replaced", "0", "--json").stdout)["deleted"] == 21
    assert json.loads(coopmsr("init", "--json").stdout) == {"created": []}


def test_standard_streams_and_ranges(coopmsr):
    coopmsr("put", "-", "file", stdin=DATA)
    assert coopmsr("get", "file", "-").stdout_bytes == DATA
    for text, expected in {"0-0": DATA[:1], "70000-": DATA[70000:], "-5": DATA[-5:]}.items():
        assert coopmsr("get", "file", "-", "--range", text).stdout_bytes == expected


@pytest.mark.s3
def test_exit_codes(coopmsr, site, server):
    site.put("file", DATA)
    coopmsr("get", "absent", "out", code=1)
    site.proxy.fail(FORBIDDEN, nodes=[1])
    assert "degraded" in coopmsr("put", "-", "other", stdin=b"x", code=3).stdout
    assert coopmsr("get", "file", "-").stdout_bytes == DATA
    coopmsr("gc", code=1)
    assert "node 1 (http" in coopmsr("repair", code=3).stderr

    site.proxy.fail(FORBIDDEN, nodes=[0, 1, 2, 3])
    coopmsr("status", code=1)
    failure = coopmsr("get", "file", "out", code=1).stderr
    assert "Nodes 0, 1, 2, 3: answered 403 AccessDenied. Check the credentials" in failure
    assert not any(secret in failure for secret in keys_of(server))

    site.proxy.clear()
    site.empty(0, 1, 2, 3)
    for command in (["status"], ["check"], ["repair"], ["get", "file", "out"]):
        coopmsr(*command, code=4)
    assert os.listdir() == []


@pytest.mark.s3
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("put absent key", "does not exist"),
        ("put . key", "is a directory"),
        (f"put - {'k' * 513}", "1 to 512 bytes"),
        ("get key - --json", "standard output"),
        ("get key - --range 9-3", "is not a range"),
        ("get key - --range -0", "is not a range"),
        ("check --subset 3/2", "N from 1 to T"),
        ("repair --node 7", "no node 7"),
        ("repair --merge-gap lots", "is not a size"),
        ("repair --limit-rate 0", "above 0"),
        ("repair --metrics absent/file", "cannot write"),
        ("gc --abandon-after 5", "is not a duration"),
        ("--config absent.toml ls", "cannot read the config absent.toml"),
        ("ls --config absent.toml", "cannot read the config absent.toml"),
    ],
    ids=range(14),
)
def test_wrong_usage(coopmsr, site, arguments, message):
    assert message in coopmsr(*arguments.split(), code=2).stderr
    assert site.proxy.requests == []


def test_local_failures_are_explained(coopmsr, site, monkeypatch):
    site.put("file", DATA)
    assert "absent/out: No such file" in coopmsr("get", "file", "absent/out", code=1).stderr
    monkeypatch.delenv("COOPMSR_CONFIG")
    assert "COOPMSR_CONFIG" in coopmsr("ls", code=2).stderr


def test_keys_print_as_text(coopmsr, site):
    key = "[red]é\x1b[2J\n\u202e%s"
    outputs = [coopmsr("put", "-", key, stdin=b"x").output, coopmsr("ls").output]
    site.empty(0)
    outputs += [coopmsr("check", code=3).stderr, coopmsr("get", key + "!", "-", code=1).stderr]
    for output in outputs:
        assert r"[red]é\x1b[2J\n\u202e%s" in output and output.count("\n") == 1
    assert json.loads(coopmsr("ls", "--json").stdout)["key"] == key


@pytest.mark.s3
def test_metrics(coopmsr, site):
    def samples():
        lines = Path("m.prom").read_text().splitlines()
        return {name: float(v) for name, v in (line.split() for line in lines if line[0] != "#")}

    site.put("file", DATA)
    site.empty(2)
    site.proxy.clear()
    coopmsr("repair", "--metrics", "m.prom", "--node", "2,3", "--limit-rate", "1GB/s")
    assert samples().items() >= {
        ("coopmsr_repair_success", 1),
        ("coopmsr_repair_shards_rebuilt", 2),
        ("coopmsr_repair_read_bytes", site.proxy.shard_bytes),
        ('coopmsr_objects{state="healthy"}', 1),
        ('coopmsr_node_up{node="6"}', 1),
    }
    coopmsr("repair", "--metrics", "m.prom", "--config", "absent.toml", code=2)
    assert samples()["coopmsr_repair_success"] == 0
    assert os.listdir() == ["m.prom"]


def test_progress_shows_on_a_terminal_and_not_in_a_pipe(configured):
    piped = subprocess.run([*COMMAND, "put", "-", "file"], input=DATA, capture_output=True)
    assert (piped.returncode, piped.stderr) == (0, b"")
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen([*COMMAND, "get", "file", "out"], stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"Reading" in shown and Path("out").read_bytes() == DATA


@pytest.mark.s3
def test_get_exits_though_a_node_hangs(configured, site):
    site.put("file", DATA)
    site.proxy.fail(faults.hang, nodes=[0])
    result = subprocess.run([*COMMAND, "get", "file", "-"], capture_output=True, timeout=100)
    assert (result.returncode, result.stdout) == (0, DATA)


@pytest.mark.s3
@pytest.mark.parametrize(("stop", "code"), [("terminate", 130), ("kill", -9)])
def test_a_stopped_get_leaves_nothing(configured, site, stop, code):
    site.put("file", DATA)
    site.proxy.fail(gate := faults.Gate(), when=lambda r: r.name.endswith("stripe-1"))
    with subprocess.Popen([*COMMAND, "get", "file", "out"], stderr=subprocess.PIPE) as process:
        gate.wait()
        getattr(process, stop)()
        assert b"Traceback" not in process.stderr.read()
    gate.open()
    assert (process.returncode, os.listdir()) == (code, [])


@pytest.mark.s3
def test_repair_on_local_workers(configured, site):
    site.put("file", DATA)
    before = site.snapshot(0, 1)
    site.empty(0, 1)
    options = ["--workers", "2", "--pin", "0=1", "--json"]
    result = subprocess.run([*COMMAND, "repair", *options], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout)["shards_rebuilt"] == 4
    assert site.snapshot(0, 1) == before
