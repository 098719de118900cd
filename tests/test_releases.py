"""This code beside each release, which is built from git history and really run."""

import os
import pickle
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from io import BytesIO
from pathlib import Path

import pytest

from tests.conformance.cases import Case, sample
from tests.coopmsr_gateway.gateway import ACCESS, SECRET, Gateway
from tests.coopmsr_gateway.test_clients import runner
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.conftest import new_site, server, surroundings  # noqa: F401
from tests.coopmsr_s3.folders.test_folders import tree
from tests.coopmsr_s3.site import content
from tests.forking import Forker

pytestmark = pytest.mark.s3

FIRST, SECOND = "8da1717", "02bb198"
ROOT = Path(__file__).parents[1]
DATA = content(70_000)
OLD_COMMAND = "import runpy; runpy.run_module('coopmsr_cli', run_name='__main__')"
# It builds in a third of the time. CFLAGS would come before the release's own -O2, and lose.
UNOPTIMISED_CC = """sh -c 'exec cc "$@" -O0' cc"""


@pytest.fixture(scope="module", params=[FIRST, SECOND])
def release(request):
    return request.param


@pytest.fixture(scope="module")
def installed(release, pytestconfig, tmp_path_factory):
    target = pytestconfig.cache.mkdir(f"{release}-{sys.implementation.cache_tag}")
    if not (target / "complete").exists():
        source = tmp_path_factory.mktemp("release") / "source.tar"
        archive = ["git", "-C", ROOT, "archive", "--prefix=coopmsr/", "--output", source, release]
        if not (ROOT / ".git").exists() or subprocess.run(archive).returncode:
            pytest.skip(f"this checkout does not have commit {release}")
        options = ["--quiet", "--no-deps", "--no-build-isolation", "--upgrade", "--target", target]
        command = [sys.executable, "-m", "pip", "install", *options, source]
        subprocess.run(command, check=True, env=os.environ | {"CC": UNOPTIMISED_CC})
        (target / "complete").touch()
    return target


@pytest.fixture(scope="module")
def old_forker(installed):
    imports = "import boto3, coopmsr_cli._main, coopmsr_s3, coopmsr._native as n"
    check = f"assert n.__file__.startswith({str(installed)!r})"
    with closing(
        Forker(f"{imports}; {check}", environment={"PYTHONPATH": str(installed)})
    ) as forker:
        yield forker


@pytest.fixture
def old_python(old_forker, tmp_path):
    return lambda code, *arguments, stdin=b"": old_forker.run(code, arguments, stdin, cwd=tmp_path)


@pytest.fixture
def old_command(old_python, tmp_path):
    def run(site, command, stdin=b"", **code):
        site.code = {"k": site.k, "m": site.m, "stripe_size": 65536, **code}
        config = site.save_config(tmp_path / "store.toml")
        return old_python(OLD_COMMAND, "--config", config, *command.split(), stdin=stdin)

    return run


def test_what_it_stored_is_read_and_repaired_and_stays_readable_to_it(new_site, old_command):  # noqa: F811
    site, constructions = new_site(), ["rs", "compact", "cover"]
    for name in constructions:
        assert old_command(site, f"put - {name}", DATA, construction=name).returncode == 0
    before = site.snapshot()
    site.empty(4, 5)
    assert [site.get(name) for name in constructions] == [DATA] * 3
    assert site.store.repair().health == "healthy"
    assert site.snapshot() == before
    assert old_command(site, "get cover -").stdout == DATA


@pytest.mark.parametrize(
    ("is_old", "missed", "emptied"),
    [(False, (), ()), (True, (5, 6), (0,))],
    ids=["new", "half upgraded"],
)
def test_it_asks_for_an_upgrade_and_destroys_nothing(
    new_site,  # noqa: F811
    old_command,
    is_old,
    missed,
    emptied,
):
    site = new_site(construction="mesh")
    if is_old:
        assert old_command(site, "put - file", b"replaced").returncode == 0
    site.proxy.fail(faults.reset, nodes=missed)
    site.put("file", DATA)
    site.put_in_parts("parts", DATA)
    site.proxy.clear()
    site.empty(*emptied)
    before = site.snapshot()

    for command in (
        "gc --keep-replaced 0 --abandon-after 0",
        "repair --deep",
        "get file -",
        "put - file",
        "rm file",
        "ls",
        "status",
    ):
        result = old_command(site, command)
        assert result.returncode == 1, command
        assert b"format 3. Upgrade coopmsr" in result.stdout + result.stderr, command
    after = site.snapshot()
    assert all(before[node].items() <= after[node].items() for node in before)
    assert site.store.repair().health == "healthy"
    assert site.get("file") == site.get("parts") == DATA


OLD_UPLOADS = """
import io, sys
from coopmsr_s3 import Store
data = sys.stdin.buffer.read()
with Store("store.toml") as store:
    for key in ("joined", "joined", "aborted", "open"):
        upload = store.begin_upload(key)
        parts = [upload.put_part(number, io.BytesIO(data)) for number in (1, 2)]
        if key == "joined":
            upload.complete(parts)
    store.upload("aborted", next(store.uploads("aborted")).id).abort()
"""


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_its_uploads_are_read_completed_repaired_and_collected(new_site, old_python, tmp_path):  # noqa: F811
    site = new_site()
    site.save_config(tmp_path / "store.toml")
    assert old_python(OLD_UPLOADS, stdin=DATA).returncode == 0
    (begun,) = site.store.uploads()
    upload = site.store.upload(begun.key, begun.id)
    upload.complete([*upload.parts(), upload.put_part(3, BytesIO(b"new"))])
    site.empty(4, 5)
    assert site.store.repair().health == "healthy"
    site.store.gc(keep_replaced=0, abandon_after=0)
    assert (site.get("joined"), site.get("open")) == (DATA * 2, DATA * 2 + b"new")
    assert site.names(0) == site.names(4)


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_its_running_gc_spares_an_upload_that_we_complete(
    new_site,  # noqa: F811
    old_python,
    old_command,
    tmp_path,
):
    site = new_site()
    site.save_config(tmp_path / "store.toml")
    assert old_python(OLD_UPLOADS, stdin=DATA).returncode == 0
    (begun,) = site.store.uploads()
    site.proxy.fail(gate := faults.Gate(), when=lambda request: request.method == "LIST")
    with ThreadPoolExecutor() as pool:
        collection = pool.submit(old_command, site, "gc")
        gate.wait()
        upload = site.direct().upload(begun.key, begun.id)
        upload.complete(list(upload.parts()))
        gate.open()
    assert collection.result().returncode == 0
    assert site.get("open") == DATA * 2


@pytest.mark.pools(4)
@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_its_store_grows_into_a_pool_while_restic_backs_up(
    new_site,  # noqa: F811
    old_python,
    old_command,
    tmp_path,
):
    site, folder = new_site(), tmp_path / "in"
    old = {f"old/{number}": content(20_000 * number, number) for number in range(8)}
    for key, data in old.items():
        assert old_command(site, f"put - {key}", data).returncode == 0
    assert old_python(OLD_UPLOADS, stdin=DATA).returncode == 0
    config, snapshots, is_done = tmp_path / "store.toml", [], threading.Event()
    rebalance = [sys.executable, "-m", "coopmsr_cli", "--config", config, "rebalance"]
    with closing(Gateway(config, tmp_path / "log")) as gateway, ThreadPoolExecutor() as pool:
        keys = {"AWS_ACCESS_KEY_ID": ACCESS, "AWS_SECRET_ACCESS_KEY": SECRET}
        place = {"RESTIC_REPOSITORY": f"s3:{gateway.endpoint}/backups", "RESTIC_PASSWORD": "word"}
        restic = runner("restic", tmp_path, "--no-cache", **keys, **place)
        restic("init")
        folder.mkdir()

        def keep_backing_up():
            while not is_done.wait(1):
                snapshots.append(content(150_000, len(snapshots)))
                (folder / str(len(snapshots))).write_bytes(snapshots[-1])
                restic("backup", folder)

        backups = pool.submit(keep_backing_up)
        try:
            site.n += 3
            site.save_config(config)
            gateway.process.terminate(signal.SIGHUP)
            gateway.wait_for_log("Read the config again")
            with subprocess.Popen(rebalance) as killed:
                site.proxy.wait_for(
                    lambda: any(r.node == 9 and r.is_shard for r in site.proxy.writes)
                )
                killed.kill()
            subprocess.run([*rebalance, "--drain", "0"], check=True)
            assert site.names(0, "shards/") == []
            site.proxy.fail(faults.reset, nodes=[0, 1, 8])
            assert subprocess.run([*rebalance, "--drop", "1", "--drop", "8"]).returncode == 0
        finally:
            is_done.set()
        backups.result()
        store = site.open()
        assert store.repair().shards_rebuilt <= 2  # Of a put that outlasted the wait for clients.
        assert store.check(deep=True).health == "healthy"
        site.empty(2, 5, 9)  # What follows depends on what was moved and rebuilt.
        assert {key: site.get(key, store) for key in old} == old
        assert site.get("joined", store) == DATA * 2
        assert "no errors were found" in restic("check", "--read-data", "--no-lock")
        restic("restore", f"latest:{folder}", "--no-lock", "--target", tmp_path / "out")
        assert tree(tmp_path / "out") == tree(folder)
        assert not re.search(r" [A-Z]\w+ 5\d\d ", gateway.log)
    assert len(snapshots) > 5
    assert old_command(site, "gc").returncode == 2
    site.n -= 3
    assert b"Upgrade coopmsr" in old_command(site, "gc").stderr


OLD_SERVER = """
import io, sys
from coopmsr_s3 import Store, StoreError
with Store("store.toml", serving=True) as store:
    store.put(io.BytesIO(b"old"), "file")
    store.stat("file")
    print("ready", flush=True)
    sys.stdin.readline()
    try:
        print(store.stat("file"))
    except StoreError as error:
        print(error)
"""


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_its_running_server_does_not_go_on_with_the_old_version(new_site, installed, tmp_path):  # noqa: F811
    site = new_site()
    site.save_config(tmp_path / "store.toml")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}, "text": True}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", OLD_SERVER], **options, **pipes) as old:
        assert old.stdout.readline() == "ready\n"
        site.put("file", DATA)
        assert "format 3. Upgrade coopmsr" in old.communicate("\n")[0]


OLD_DRIVER = """
import pickle, sys, coopmsr
from pyeclib.ec_iface import ECDriver
coopmsr.register()
answers = []
for ec_type, k, m, method, arguments in pickle.load(sys.stdin.buffer):
    try:
        answers.append(getattr(ECDriver(k=k, m=m, ec_type=ec_type), method)(*arguments))
    except Exception as error:
        answers.append((type(error).__name__, str(error)))
pickle.dump(answers, sys.stdout.buffer)
"""


def old_answers(old_python, calls):
    return pickle.loads(old_python(OLD_DRIVER, stdin=pickle.dumps(calls)).stdout)


def test_its_driver_types_write_the_same_fragments(old_python):
    cases = [Case("coop_msr", k, m) for k, m in [(4, 2), (4, 3), (8, 4), (10, 4), (5, 1)]]
    cases += [Case(f"coop_msr_{name}", 2, 3) for name in ("paper", "cover", "compact")]
    inputs = [(case, sample(size)) for case in cases for size in (0, 1, 4096, 150_001, 2_300_003)]
    calls = [(case.driver, case.k, case.m, "encode", [data]) for case, data in inputs]
    assert old_answers(old_python, calls) == [case.open().encode(data) for case, data in inputs]


@pytest.mark.parametrize("release", [FIRST], indirect=True)
def test_its_driver_does_not_take_a_mesh_fragment_for_damage(old_python):
    fragments = Case("coop_msr_mesh", 4, 2).open().encode(DATA)
    calls = {"get_metadata": [fragments[0]], "decode": [fragments], "reconstruct": [fragments, [0]]}
    answers = old_answers(old_python, [("coop_msr", 4, 2, *call) for call in calls.items()])
    # Swift's auditor quarantines on the subclasses of this error.
    assert [name for name, _ in answers] == ["ECDriverError"] * 3
    assert all("version 2; upgrade coopmsr" in message for _, message in answers)
