"""A store whose nodes are folders."""

import ctypes
import errno
import fcntl
import mmap
import os
import shutil
import signal
import stat
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest

from coopmsr import Code
from coopmsr_s3 import ConfigError, UnavailableError
from coopmsr_s3._node.bucket import AttemptFailed
from coopmsr_s3._node.folder import bodies, bucket, devices, files
from coopmsr_s3._node.folder.index import tables
from coopmsr_s3._node.folder.index.records import Record
from coopmsr_s3._node.folder.layout import Layout
from tests.coopmsr_s3.node.folder.support import body_files, contents
from tests.coopmsr_s3.site import FolderSite, content, ignore, paths, read

DATA = content(200_000)
GOLDEN = Path(__file__).parents[2] / "golden" / "folder-1"


@pytest.fixture
def site(new_site):
    site = new_site(k=2, m=2, construction="mesh", stripe_size="1MiB")
    site.put("file", DATA)
    return site


def states(report):
    return [node.state for node in report.nodes]


def test_a_missing_folder_is_unreachable_and_only_init_creates_it(site):
    site.folder(1).rename(away := site.root / "away")
    held = sorted(away.rglob("*"))
    assert "has no such folder" in site.put("other", DATA).problems[0].message
    assert site.get("file") == DATA
    assert states(site.store.repair()) == ["ok", "unreachable", "ok", "ok"]
    with pytest.raises(UnavailableError, match="no such folder"):
        site.store.gc()
    assert not site.folder(1).exists() and sorted(away.rglob("*")) == held

    assert site.store.init() == [1]
    assert site.store.repair().health == "healthy"


def test_missing_folders_are_no_proof_that_a_key_is_absent(site):
    for node in range(3):
        shutil.rmtree(site.folder(node))
    with pytest.raises(UnavailableError, match="no such folder"):
        site.get("absent")
    assert site.store.status().health == "unavailable"


def test_an_empty_folder_is_a_replacement_also_for_a_store_that_is_open(site):
    before = site.snapshot()
    site.empty(1)
    (site.folder(1) / "lost+found").mkdir()
    assert states(site.store.status()) == ["ok", "empty", "ok", "ok"]
    assert os.listdir(site.folder(1)) == ["lost+found"]
    assert site.open().repair().health == "healthy"
    assert site.snapshot() == before
    site.put("other", DATA)
    assert site.open().check().health == "healthy"


@pytest.mark.parametrize(
    ("name", "complaint"),
    [("photos", "holds other files, such as 'photos'"), ("format-2", "format 2. Upgrade coopmsr")],
)
def test_a_folder_that_is_not_ours_is_left_alone(site, name, complaint):
    (site.folder(1) / "format-1").rename(site.folder(1) / name)
    before = {path: path.stat().st_mtime_ns for path in site.folder(1).rglob("*")}
    assert site.put("other", DATA).degraded
    assert complaint in site.store.repair(deep=True).nodes[1].error
    for command in (site.store.init, site.store.gc):
        with pytest.raises(UnavailableError, match=complaint):
            command()
    assert {path: path.stat().st_mtime_ns for path in site.folder(1).rglob("*")} == before


def test_a_store_that_was_started_at_the_same_paths_is_another(site):
    site.folder(1).rename(earlier := site.root / "earlier")
    site.empty(0, 2, 3)
    site.store.init()
    site.put("file", b"of the new store")
    site.empty(1)
    earlier.rename(site.folder(1))
    with pytest.raises(ConfigError, match=r"node 1 \S+ belongs to another store"):
        site.open().repair()


def test_a_lock_does_not_pass_to_a_child(tmp_path):
    with files.opened(str(tmp_path)) as folder:
        fcntl.flock(folder, fcntl.LOCK_EX)
        child = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[folder])
    with child, files.opened(str(tmp_path)) as folder:
        assert files.try_to_lock(folder)


def test_two_paths_to_one_folder_are_refused(new_site):
    site = new_site(k=2, m=2)
    site.folder(1).rmdir()
    site.folder(1).symlink_to(site.folder(0))
    with pytest.raises(ConfigError, match="also listed as node"):
        site.store.init()


@pytest.mark.s3
def test_folders_and_buckets_mix(site, tmp_path):
    config = site.config()
    config["node"][1:3] = [{"path": tmp_path / "a"}, {"path": str(tmp_path / "b")}]
    store = site.open(config)
    assert store.init() == [1, 2]
    assert store.repair().shards_rebuilt == 2
    site.empty(0, 3)
    assert site.get("file", store) == DATA
    assert store.repair().health == store.check(deep=True).health == "healthy"


def test_the_golden_folder_opens_and_takes_writes(tmp_path, open_folder):
    node = open_folder(shutil.copytree(GOLDEN, tmp_path / "node"))
    held = {"empty": b"", "shards/large": content(40_000), "shards/small": content(5000)}
    assert contents(node) == held
    listed = node.list_page("", "", None, ignore).objects
    assert [item.modified.date().isoformat() for item in listed] == ["2026-12-25"] * 3
    node.write("new", b"new", ignore)
    assert contents(node) == held | {"new": b"new"}
    os.unlink(Layout(str(tmp_path / "node")).index)
    node.mend(ignore)
    assert contents(node) == {"shards/large": held["shards/large"]}


def test_files_are_private(tmp_path):
    umask = os.umask(0)
    try:
        with closing(FolderSite(tmp_path, k=2, m=2, stripe_size="1MiB")) as site:
            site.folder(0).rmdir()
            site.store.init()
            site.put("file", DATA)
    finally:
        os.umask(umask)
    found = [site.folder(0), *site.folder(0).rglob("*")]
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in found}
    assert modes == {(True, 0o700), (False, 0o600)} and body_files(site.folder(0))


@pytest.mark.skipif(os.geteuid(), reason="needs root")
def test_what_root_writes_belongs_to_the_folders_owner(site):
    site.empty(1)
    os.chown(site.folder(1), 1234, 1234)
    site.store.repair()
    assert {path.stat().st_uid for path in site.folder(1).rglob("*")} == {1234}


def test_nodes_that_share_a_device_get_a_warning(site, monkeypatch):
    monkeypatch.setattr(bucket, "devices_of", devices.devices_of)
    report = site.store.status()
    (problem,) = report.problems
    assert problem.kind == "warning" and "nodes 0, 1, 2, 3 share a device" in problem.message
    assert report.health == "healthy" and not site.put("file", DATA).degraded


def test_partitions_and_volumes_lead_to_their_disks(tmp_path):
    for disk in ("sda", "sdb"):
        (tmp_path / disk / f"{disk}1").mkdir(parents=True)
        (tmp_path / disk / f"{disk}1" / "partition").touch()
        (tmp_path / "dm-0/slaves").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"dm-0/slaves/{disk}1").symlink_to(tmp_path / disk / f"{disk}1")
    assert devices._disks_under(tmp_path / "dm-0") == {"sda", "sdb"}


def test_put_of_a_folder_leaves_out_the_nodes(site):
    (site.root / "note").write_text("note")
    report = site.store.put_folder(site.root, "all")
    assert (report.done, [file.reason for file in report.skipped]) == (
        1,
        ["a node of this store"] * 4,
    )


def cached_pages(path):
    """Without reading any that is not."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE) as mapped:
        flags = ctypes.create_string_buffer(-(-len(mapped) // mmap.PAGESIZE))
        start = ctypes.addressof(ctypes.c_char.from_buffer(mapped))
        assert not ctypes.CDLL(None).mincore(ctypes.c_void_p(start), len(mapped), flags)
        return {page for page, flag in enumerate(flags.raw) if flag & 1}


@pytest.mark.parametrize("refused_from", [None, 0, 1])
def test_parity_is_written_past_the_cache_where_that_works(new_site, monkeypatch, refused_from):
    def picky(file, data):
        if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_DIRECT:
            if len(direct) == refused_from:
                raise OSError(errno.EINVAL, "Invalid argument")
            direct.append(len(data))
        return write(file, data)

    site, direct, write = new_site(k=1, m=1, construction="rs", stripe_size="4MiB"), [], os.write
    monkeypatch.setattr(os, "write", picky)
    assert not site.put("file", data := content((3 << 20) + 4097)).degraded
    site.empty(0)
    assert site.get("file") == data
    if not direct and refused_from != 0:
        pytest.skip("this file system has no direct writes")
    assert direct == [2 << 20, (1 << 20) + 4096][:refused_from]


def test_repair_takes_the_planned_ranges_from_the_disk_and_no_more(tmp_path):
    with closing(FolderSite(tmp_path, stripe_size="16MiB")) as site:
        site.put("file", content(size := 12 << 20))
        site.empty(4)
        shards = {node: body_files(site.folder(node))[0] for node in range(site.n) if node != 4}
        for path in shards.values():
            with files.opened(str(path)) as file:
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        if any(map(cached_pages, shards.values())):
            pytest.skip("this file system keeps its files in memory")
        report = site.store.repair()
    code = Code(4, 3, construction="compact")
    plan = code.plan_repair([4], shard_size=code.shard_size(size))
    assert (report.health, report.bytes_read) == ("healthy", plan.bytes_read)
    for node, path in shards.items():
        spans = [(first, first + length - 1) for first, length in plan.reads[node]]
        pages = [range(first // mmap.PAGESIZE, last // mmap.PAGESIZE + 1) for first, last in spans]
        assert cached_pages(path) == set().union(*pages)


def test_a_lookup_and_a_page_take_no_more_work_in_a_larger_index(tmp_path):
    """SQLite counts the instructions of its own machine."""

    def work(count):
        with closing(tables.create(str(tmp_path / "index"))) as database:
            database.execute("BEGIN")
            for number in range(count):
                tables.add(database, Record(f"{number:06}", 0, "0", 0), b"")
            steps, middle = [], f"{count // 2:06}"
            database.set_progress_handler(lambda: steps.append(1), 1)
            assert tables.find(database, middle)
            assert len(tables.between(database, middle, middle + tables.END, 1000)) == 1
            assert len(tables.between(database, middle, tables.END, 100)) == 101
            assert tables.unknown_files(database, ["a"]) == {"a"}
            return len(steps)

    assert work(300) == work(30_000)


WRITER = """
import sys
from concurrent.futures import ThreadPoolExecutor
from coopmsr_s3._node.folder.bucket import FolderBucket
bucket, own = FolderBucket(sys.argv[1], 120), sys.argv[2]
def work(number):
    data = own.encode() * (40_000 if number % 2 else 100)
    for path in (f"{own}/{number:02}", f"{own}/{number:02} gone", "shared"):
        bucket.write(path, data, lambda *_: None)
    bucket.delete(f"{own}/{number:02} gone", None)
sys.stdin.read()
list(ThreadPoolExecutor(4).map(work, range(40)))
"""


def test_processes_share_a_folder_from_its_first_write_on(site, open_folder):
    site.empty(0)
    node = open_folder(folder := site.folder(0))
    commands = [[sys.executable, "-c", WRITER, folder, own] for own in "abc"]
    writers = [subprocess.Popen(command, stdin=subprocess.PIPE) for command in commands]
    for writer in writers:
        writer.stdin.close()
    while any(writer.poll() is None for writer in writers):
        node.free_leftovers(dry_run=False)
        if paths(node, "shared"):
            assert len(set(read(node, "shared"))) == 1
        time.sleep(0.005)
    assert [writer.returncode for writer in writers] == [0] * 3
    held = contents(node)
    is_large = len(held.pop("shared")) > 100
    assert held == {
        f"{own}/{number:02}": own.encode() * (40_000 if number % 2 else 100)
        for own in "abc"
        for number in range(40)
    }
    assert len(body_files(folder)) == 60 + is_large


def test_gc_frees_a_leftover_and_spares_a_file_that_is_being_written(site, open_folder):
    record = Record("shards/running", len(DATA), "0", 0, bodies.new_name())
    with bodies.Bodies(site.layout(0)).written(record, memoryview(DATA), ignore):
        assert site.store.gc().deleted == 0
    forecast = site.store.gc(dry_run=True)
    assert forecast.deleted == 1 and forecast.bytes_deleted > len(DATA)
    assert site.store.gc() == forecast
    assert len(body_files(site.folder(0))) == 1 and site.get("file") == DATA


@pytest.mark.slow_nodes
@pytest.mark.parametrize("how", ["locked", "blocked"])
def test_a_disk_that_hangs_holds_up_no_command(site, how):
    config = site.config()
    config["network"]["timeout"] = 2
    store = site.open(config, serving=True)
    with site.hanging(0, how):
        assert site.get("file", store) == DATA
        (problem,) = site.put("other", DATA, store).problems
        assert problem.nodes == (0,) and "has a disk that hangs" in problem.message
        store.close()


def test_a_write_that_was_given_up_never_lands(site, open_folder, monkeypatch):
    """Its caller goes on to fill the buffer with the next stripe."""
    node, buffer = open_folder(site.folder(0), timeout=0.2), bytearray(DATA)
    before, woken, write = contents(node), threading.Event(), os.write
    monkeypatch.setattr(os, "write", lambda *call: woken.wait(120) and write(*call))
    for _ in range(2):
        with pytest.raises(AttemptFailed, match="hangs"):
            node.write("late", memoryview(buffer), ignore)
    (overdue,) = node._watchdog._overdue  # The second was never started.
    buffer[:] = bytes(len(DATA))
    woken.set()
    overdue.exception(120)
    assert contents(open_folder(site.folder(0))) == before
    assert len(body_files(site.folder(0))) == 1


def test_a_command_that_is_suspended_holds_no_folder(site, tmp_path):
    for number in range(300):
        (tmp_path / f"file-{number}").write_text("text")
    config = site.save_config(site.root / "store.toml")
    command = [sys.executable, "-m", "coopmsr_cli", "-c", config, "put", "-r", tmp_path, "all"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, preexec_fn=os.setpgrp) as process:
        try:
            while not site.names(0, "manifests/c5m6"):
                assert process.poll() is None
                time.sleep(0.01)
            for _ in range(5):
                process.send_signal(signal.SIGTSTP)
                assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
                for node in range(site.n):
                    with files.opened(site.layout(node).home) as home:
                        assert files.try_to_lock(home)
                before = len(site.names(0))
                process.send_signal(signal.SIGCONT)
                while len(site.names(0)) == before:
                    assert process.poll() is None
                    time.sleep(0.001)
        finally:
            process.kill()
