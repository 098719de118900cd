"""`coopmsr swift status`, on a folder made by the manual's steps."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.coopmsr_swift.cluster import EXAMPLE
from tests.coopmsr_swift.environment import Environment

pytestmark = pytest.mark.distribution

MANUAL = (Path(__file__).parents[2] / "docs" / "swift.md").read_text("utf-8")
SERVER = """
[DEFAULT]
bind_port = {port}
{options}
[pipeline:main]
pipeline = {pipeline}
[app:object-server]
use = egg:swift#object
[filter:healthcheck]
use = egg:swift#healthcheck
[filter:symbols]
use = egg:coopmsr#symbols
"""
RING = """
import sys
from swift.common.ring import RingBuilder
builder = RingBuilder(1, int(sys.argv[2]), 0)
for n in range(12):
    builder.add_dev(dict(id=n, region=1, zone=n, weight=1, device=f"d{n}", ip="127.0.0.2",
                         port=6200, replication_ip="127.0.0.1", replication_port=6300))
builder.rebalance()
builder.get_ring().save(sys.argv[1])
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("venv"))
    environment.coopmsr("swift", "enable").check_returncode()
    return environment


@pytest.fixture(scope="module")
def ring(environment, tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "object-1.ring.gz"
    environment.run(RING, path, "12").check_returncode()
    return path


@pytest.fixture
def etc(ring, tmp_path):
    """A storage node with a server of its own for replication, which alone has the filter."""
    etc = tmp_path / "etc [é]"
    (etc / "object-server").mkdir(parents=True)
    shutil.copy(EXAMPLE, etc)
    shutil.copy(ring, etc)
    write_server(etc / "object-server/1.conf", 6200, "healthcheck object-server")
    write_server(etc / "object-server/2.conf", 6300, "healthcheck symbols object-server")
    (etc / "object-server/3.conf").write_text("[object-reconstructor]\n")
    return etc


def write_server(path, port, pipeline, options=""):
    path.write_text(SERVER.format(port=port, pipeline=pipeline, options=options))


def status(environment, etc):
    """Return the report, and its lines that fail, each with its cure."""
    result = environment.coopmsr("swift", "status", "--swift-dir", etc)
    failures = re.findall(r"^FAIL.*\n.*", result.stdout, re.MULTILINE)
    assert result.returncode == (1 if failures else 0), result.stderr
    assert "Traceback" not in result.stderr
    return result.stdout, failures


def test_all_is_in_place(environment, etc):
    report, failures = status(environment, etc)
    assert not failures
    assert [line.split()[1] for line in report.splitlines()] == ["hook", "policy", "filter"]
    assert "coop-8-4 is coop_msr at 8+4" in report
    assert "2.conf" in report


def test_the_filter_is_on_the_wrong_server_or_in_the_wrong_place(environment, etc):
    write_server(etc / "object-server/1.conf", 6200, "symbols object-server")
    write_server(etc / "object-server/2.conf", 6300, "healthcheck object-server")
    (etc / "object-server.conf.d").mkdir()
    write_server(etc / "object-server.conf.d/a.conf", 6300, "symbols healthcheck object-server")
    misplaced, missing = status(environment, etc)[1]
    assert re.search("not the last .*object-server.conf.d", misplaced)
    assert re.search("missing .*2.conf\n.*use = egg:coopmsr#symbols", missing)


def test_a_machine_that_is_in_no_ring_yet_is_told_why_every_server_is_checked(environment, etc):
    ring = RING.replace("127.0.0.", "127.9.9.")
    environment.run(ring, etc / "object-1.ring.gz", "12").check_returncode()
    (failure,) = status(environment, etc)[1]
    assert re.search("1.conf\n.*No ring sends replication to a server here", failure)


def test_a_config_that_swift_cannot_load_is_the_only_failure(environment, etc):
    write_server(etc / "object-server/2.conf", 6300, "misspelt object-server")
    (failure,) = status(environment, etc)[1]
    assert re.search("cannot load .*2.conf.*misspelt", failure)


def test_servers_on_one_port_are_told_apart_by_the_address_that_they_bind(environment, etc):
    addresses = "bind_ip = 127.0.0.2\nring_ip = 127.0.0.1"
    write_server(etc / "object-server/1.conf", 6300, "object-server", addresses)
    assert not status(environment, etc)[1]


def test_a_swift_that_the_reconstructor_would_refuse(environment, etc):
    code = (
        "import swift.common.swob as s; del s.MAX_RANGES; import coopmsr_cli._main as m; m.main()"
    )
    result = environment.run(code, "swift", "status", "--swift-dir", etc)
    assert result.returncode == 1
    assert re.search("FAIL.*cannot run on this Swift.*MAX_RANGES", result.stdout), result.stdout


def test_no_server_answers_on_the_replication_port(environment, etc):
    # Swift binds only the rings' first port for each device, never the one for replication.
    write_server(etc / "object-server/1.conf", 6300, "symbols object-server", "servers_per_port=2")
    (etc / "object-server/2.conf").unlink()
    (failure,) = status(environment, etc)[1]
    assert "replication port 6300" in failure


def test_a_ring_with_other_replicas(environment, etc):
    environment.run(RING, etc / "object-1.ring.gz", "3").check_returncode()
    assert "Build that ring with 12 replicas" in status(environment, etc)[1][0]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("ec_type = coop_msr", "ec_type = coop-msr", "Wrong ec_type coop-msr"),
        ("ec_type = coop_msr", "ec_type = liberasurecode_rs_vand", "has none of ours"),
        ("[swift-hash]", "", "no section headers"),
    ],
)
def test_a_wrong_swift_conf(environment, etc, old, new, named):
    (etc / "swift.conf").write_text(EXAMPLE.read_text().replace(old, new))
    assert named in status(environment, etc)[1][0]


def test_a_machine_with_nothing(tmp_path):
    hook, policy = status(Environment(tmp_path / "venv"), tmp_path / "nowhere")[1]
    assert "Run `coopmsr swift enable`" in hook
    assert re.search("cannot read .*nowhere/swift.conf: No such file.*\n.*--swift-dir", policy)


def test_the_manuals_ring_commands_suffice_for_a_proxy(environment, tmp_path):
    (commands,) = re.findall(r"```sh\n( *swift-ring-builder.*?)```", MANUAL, re.DOTALL)
    commands = commands.replace("192.0.2.", "127.9.9.")  # this machine may have one of the first
    builder = "import sys; from swift.cli.ringbuilder import main; main(['builder', *sys.argv[1:]])"
    script = f'swift-ring-builder() {{ "$PYTHON" -c "{builder}" "$@"; }}\n{commands}'
    variables = {"PYTHON": str(environment.python), "EVENTLET_NO_GREENDNS": "yes"}
    subprocess.run(["/bin/bash", "-ec", script], cwd=tmp_path, env=variables, check=True)
    shutil.copy(EXAMPLE, tmp_path)
    report, failures = status(environment, tmp_path)
    assert not failures
    assert "not needed" in report
