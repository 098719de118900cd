"""Invariants 5 and 7: no wrong byte is returned or written, and a failed get leaves no trace."""

import os
import threading

import pytest

from coopmsr_s3 import DataLostError, NotFoundError
from coopmsr_s3._format.documents import MAX_DOCUMENT_SIZE
from coopmsr_s3._format.manifests import Manifest
from tests.coopmsr_s3.site import content

DATA = content(60_000)


@pytest.fixture
def whole(site):
    site.put("file", DATA)
    return site.snapshot()


def spoil(site, name):
    site.spoil(2, name)
    return {2}


def truncate(site, name):
    site.write(2, name, site.read(2, name)[:-1])
    return {2}


def extend(site, name):
    site.write(2, name, site.read(2, name) + b"\0")
    return {2}


def zero_length(site, name):
    site.write(2, name, b"")
    return {2}


def swap(site, name, a=2, b=5):
    first, second = site.read(a, name), site.read(b, name)
    site.write(a, name, second)
    site.write(b, name, first)
    return {a, b}


def named(report):
    return {node for p in report.problems if p.kind == "damaged" for node in p.nodes}


@pytest.mark.parametrize("damage", [spoil, truncate, extend, zero_length, swap])
@pytest.mark.parametrize("lost", [(0,), (0, 1)])
def test_a_bad_helper_is_named_and_repaired_too(site, whole, damage, lost):
    bad = damage(site, site.shard("file"))
    site.empty(*lost)
    assert site.get("file") == DATA
    report = site.store.repair()
    assert (report.health, named(report)) == ("healthy", bad)
    assert report.shards_rebuilt == len(lost) + len(bad)
    assert site.snapshot() == whole


@pytest.mark.s3
def test_a_helper_that_is_cut_after_the_listing_is_repaired_too(site, whole):
    name = site.shard("file")
    site.empty(0)
    once = iter([truncate])
    site.proxy.rule = lambda r: r.reads_shard and next(once, lambda *_: 0)(site, name) and None
    assert named(site.store.repair()) == {2}
    assert site.snapshot() == whole


def test_only_a_deep_check_finds_a_flipped_bit(site, whole):
    name = site.shard("file")
    site.write(6, name, whole[6][name][:-1] + bytes([whole[6][name][-1] ^ 1]))
    assert site.store.check().health == "healthy"
    report = site.store.check(deep=True)
    assert (report.health, named(report)) == ("degraded", {6})
    assert report.bytes_read == 7 * len(whole[6][name])
    assert site.store.repair(deep=True, dry_run=True).forecast.shards == 1
    assert site.snapshot() != whole
    assert site.store.repair(deep=True).shards_rebuilt == 1
    assert site.snapshot() == whole


def test_k_good_shards_in_the_wrong_places_are_enough(site, whole):
    name = site.shard("file")
    swap(site, name, 0, 1)
    swap(site, name, 2, 3)
    site.empty(4, 5, 6)
    assert site.get("file") == DATA
    assert site.store.repair().shards_rebuilt == 7
    assert site.snapshot() == whole


def test_a_misplaced_shard_is_not_overwritten_while_it_is_the_kth(site, whole):
    swap(site, site.shard("file"), 0, 1)
    site.empty(4, 5, 6)
    assert site.store.repair(deep=True, nodes=[0]).shards_rebuilt == 0
    assert site.get("file") == DATA


def test_shards_of_another_object_are_not_accepted(site, whole):
    site.put("other", content(60_000, "other"))
    site.write(1, site.shard("file"), site.read(1, site.shard("other")))
    assert site.get("file") == DATA
    assert named(site.store.repair(deep=True)) == {1}


def test_one_lost_object_does_not_stop_the_others(site):
    for key in "abc":
        site.put(key, DATA)
    name = site.shard("b")
    for node in (1, 2, 3):
        site.spoil(node, name)
    site.empty(0)
    report = site.store.repair()
    assert (report.health, report.healthy, report.unrecoverable) == ("unrecoverable", 2, 1)
    assert [p.key for p in report.problems if p.kind == "unrecoverable"] == ["b"]
    assert name not in site.names(0)
    assert site.get("c") == DATA
    with pytest.raises(DataLostError, match="needs 4 good shards, and has 3"):
        site.get("b")


@pytest.mark.parametrize("kind", ["flipped", "cut", "foreign", "oversized"])
def test_one_good_manifest_is_enough(site, whole, kind):
    site.put("other", DATA)
    name = site.manifest("file")
    good = whole[0][name]
    bad = {
        "flipped": good.replace(b'"k":4', b'"k":5'),
        "cut": good[:-20],
        "foreign": site.read(0, site.manifest("other")),
        "oversized": good + bytes(MAX_DOCUMENT_SIZE),
    }[kind]
    damaged = {3} if kind == "oversized" else {0, 1, 2, 3, 5, 6}
    for node in damaged:
        site.write(node, name, bad)
    assert site.get("file") == DATA
    report = site.store.repair()
    assert (named(report), report.manifests_rebuilt) == (damaged, len(damaged))
    assert [site.read(node, name) for node in range(7)] == [good] * 7


def test_losing_every_manifest_is_a_loss_and_not_a_rollback(site, whole):
    site.put("file", b"newer")
    for node in range(7):
        site.spoil(node, site.manifest("file"))
    with pytest.raises(DataLostError, match="every manifest"):
        site.get("file")
    assert site.store.check().unrecoverable == 1
    assert site.store.gc(keep_replaced=0, abandon_after=0).deleted == 0


def test_junk_on_one_node_does_not_hide_an_object(site, whole):
    stem = site.manifest("file").split(".")[0]
    site.write(4, f"{stem}.d/{'7' * 34}.manifest-99", b"junk")
    assert site.get("file") == DATA
    assert [found.size for found in site.store.ls()] == [len(DATA)]


def test_a_shard_that_the_manifest_does_not_know_is_never_written(site, whole):
    name = site.manifest("file")
    manifest = Manifest.load(whole[0][name])
    wrong = manifest.model_copy(update={"checksums": ["0" * 32, *manifest.checksums[1:]]})
    site.empty(0)
    for node in range(1, 7):
        site.write(node, name, wrong.dump())
    assert site.store.repair().unrecoverable == 1
    assert site.names(0, "shards/") == []
    with pytest.raises(DataLostError, match="contradict"):
        site.get("file")


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_failed_get_leaves_no_trace(site, tmp_path, monkeypatch, unnamed_files):
    if not unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    site.put("file", content(150_000))
    site.store.get("file", tmp_path / "existing")
    name = site.shard("file", stripe=2)
    for node in range(4):
        site.delete(node, name)
    for target in ("existing", "new"):
        with pytest.raises(DataLostError):
            site.store.get("file", tmp_path / target)
        with pytest.raises(NotFoundError):
            site.store.get("other", tmp_path / target)
    assert os.listdir(tmp_path) == ["existing"]
    assert (tmp_path / "existing").read_bytes() == content(150_000)


def test_get_respects_modes_links_and_pipes(site, whole, tmp_path):
    (tmp_path / "private").touch(mode=0o600)
    (tmp_path / "link").symlink_to("private")
    site.store.get("file", tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "private").read_bytes() == DATA
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600

    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=site.store.get, args=("file", tmp_path / "pipe"), daemon=True).start()
    assert (tmp_path / "pipe").read_bytes() == DATA
    assert (tmp_path / "pipe").is_fifo()
