import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from click.testing import CliRunner

from coopmsr_cli._main import main
from tests.coopmsr_s3.site import content


@pytest.fixture
def start(tmp_path):
    (tmp_path / "file").write_bytes(content(1_000_000))
    (tmp_path / "scratch").mkdir()
    # The user's own AWS settings must play no part.
    environment = {**os.environ, "TMPDIR": str(tmp_path / "scratch"), "AWS_PROFILE": "absent"}
    yield lambda *options: subprocess.Popen(
        [sys.executable, "-m", "coopmsr_cli", "demo", *options],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert os.listdir(tmp_path / "scratch") == []


def test_the_demo_meets_the_bound(start):
    with start("file") as demo:
        output = demo.stdout.read()
    assert demo.returncode == 0, output
    rows = [
        (line.split()[0], *(part.split()[0] for part in line.split("=")[1:]), line.split()[-1])
        for line in output.splitlines()
        if " shards " in line
    ]
    assert rows == [
        ("cover", "3.33", "0.67", "405"),
        ("mesh", "3.67", "0.67", "5"),
        ("rs", "4.00", "1.00", "4"),
        ("the", "3.33", "0.67", "-"),
        ("compact", "6.00", "0.50", "192"),
        ("mesh", "8.00", "0.50", "12"),
        ("rs", "10.00", "1.00", "10"),
        ("the", "6.00", "0.50", "-"),
    ]
    assert output.count("the file matches") == 6


def servers_of(parent):
    """Unlike Process.children, this passes over a process that ends meanwhile."""
    found = []
    for process in psutil.process_iter(["ppid", "name"]):
        with suppress(psutil.NoSuchProcess):
            if process.info == {"ppid": parent, "name": "weed"} and process.net_connections():
                found.append(process)
    return found


def test_ctrl_c_leaves_nothing_behind(start):
    with start() as demo:
        while not (servers := servers_of(demo.pid)):
            assert demo.poll() is None
            time.sleep(0.05)
        demo.send_signal(signal.SIGINT)
        output = demo.stdout.read()
    assert (demo.returncode, output.splitlines()[-1]) == (130, "Error: interrupted")
    assert not servers[0].is_running()


@pytest.mark.parametrize("lost", ["1", "2,2", "0,7", "1,2,3", "a,b"])
def test_lost_must_be_a_pair(lost):
    assert CliRunner().invoke(main, ["demo", "--lost", lost]).exit_code == 2
