"""A damaged index is that node's problem alone, and repair mends it."""

import os
import random
import shutil
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest

from coopmsr_s3 import ConfigError, UnavailableError
from coopmsr_s3._errors import IndexDamaged
from coopmsr_s3._format.ids import Version
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._node.folder.bucket import FolderBucket
from coopmsr_s3._node.folder.index.tables import PAGE_SIZE
from coopmsr_s3._node.folder.layout import Layout
from coopmsr_s3._node.folder.recovery import leftovers
from tests.coopmsr_s3.node.folder.support import body_files, contents, overwrite
from tests.coopmsr_s3.site import content, ignore, paths

OBJECTS = {"large": content(300_000), "small": content(3000), "tiny": b"x"}


def zero_page(number):
    return lambda index: overwrite(index, number * PAGE_SIZE, bytes(PAGE_SIZE))


def flip_in(text):
    def flip(index):
        at = Path(index).read_bytes().index(text)
        overwrite(index, at + len(text) - 1, bytes([text[-1] ^ 1]))

    return flip


DAMAGE = {
    "deleted": os.unlink,
    "emptied": lambda index: os.truncate(index, 0),
    "cut short": lambda index: os.truncate(index, 3 * PAGE_SIZE + 100),
    "noise": lambda index: overwrite(index, 0, content(os.path.getsize(index))),
    "header": zero_page(0),
    "read-only header": lambda index: overwrite(index, 18, b"\3"),
    "schema": flip_in(b"CREATE TABLE names (path"),
    "names": zero_page(2),
    "bodies": zero_page(3),
    "one name": flip_in(b"shards/"),
}


@pytest.fixture
def site(new_site):
    site = new_site(k=2, m=2, construction="mesh", stripe_size="1MiB")
    for key, data in OBJECTS.items():
        site.put(key, data)
    return site


def damage(site, how, *nodes):
    """With no process that has the pages in its cache."""
    site.reopen()
    for node in nodes:
        DAMAGE[how](site.layout(node).index)


@pytest.mark.parametrize("how", DAMAGE)
def test_it_is_named_and_mended(site, how, monkeypatch):
    before = site.snapshot()
    damage(site, how, 1)
    assert {key: site.get(key) for key in OBJECTS} == OBJECTS
    report = site.store.check()
    assert report.health == "degraded"
    assert [node.index for node in report.nodes if node.error] == [1]
    assert report.nodes[1].error == "has a damaged index. Run `coopmsr repair`"
    assert site.store.repair(dry_run=True).health == "degraded"
    assert site.store.repair(nodes=[0]).health == "degraded"

    report = site.open().repair()
    assert report.health == "healthy"
    assert any("node 1" in p.message and "damaged index" in p.message for p in report.problems)
    assert report.bytes_written < len(OBJECTS["large"]) // 2  # Its large shard was kept.
    assert site.snapshot() == before
    assert not site.put("tiny", b"y").degraded
    site.store.gc()
    assert os.path.exists(site.layout(1).damaged_index) == (how != "deleted")
    monkeypatch.setattr(leftovers, "_DAMAGED_INDEX_SECONDS", 0)
    site.store.gc()
    assert not os.path.exists(site.layout(1).damaged_index)


@pytest.mark.parametrize("how", ["names", "one name"])
def test_a_repair_that_is_the_first_to_meet_it_mends_it(site, how):
    before = site.snapshot()
    damage(site, how, 1)
    site.empty(2)
    report = site.store.repair()
    assert report.health == "healthy" and report.shards_rebuilt >= len(OBJECTS)
    assert site.snapshot() == before


def test_a_store_outlives_the_first_page_of_every_index(site):
    damage(site, "header", *range(site.n))
    with pytest.raises(UnavailableError, match="damaged index"):
        site.get("tiny")
    assert site.store.repair().health == "healthy"
    assert {key: site.get(key) for key in OBJECTS} == OBJECTS


def test_names_that_every_node_has_lost_are_no_success(site):
    damage(site, "names", *range(site.n))
    report = site.store.repair()
    assert report.health == "unrecoverable"
    assert any("may have gone without a trace" in p.message for p in report.problems)


@pytest.mark.parametrize("how", ["noted", "header", "deleted"])
def test_another_stores_folder_is_not_taken_over(site, new_site, how):
    other = new_site(k=2, m=2)
    other.put("theirs", b"data")
    before = other.snapshot()
    if how == "noted":
        Path(other.layout(1).damage_note).touch()
    else:
        damage(other, how, 1)
    config = site.config()
    config["node"][1] = other.table(1, None)
    try:
        words = " ".join(problem.message for problem in site.open(config).repair().problems)
    except ConfigError as error:
        words = str(error)
    assert "belongs to another store" in words
    assert other.store.repair().health == "healthy" and other.snapshot() == before


def test_no_label_is_dropped_that_could_not_be_written_again(site):
    for node in (2, 3):
        shutil.rmtree(site.folder(node))
    Path(site.layout(1).damage_note).touch()
    site.store.repair()
    assert site.listing() == sorted(OBJECTS)


def test_one_file_that_cannot_be_read_does_not_take_its_node_out(site):
    before = site.snapshot()
    for is_damaged in (False, True):
        (file,) = [path for path in body_files(site.folder(1)) if not path.is_symlink()]
        file.unlink()
        file.symlink_to(file)  # Every call on it fails, as on a bad inode.
        if is_damaged:
            damage(site, "deleted", 1)
        else:
            assert [node.bad_shards for node in site.store.check().nodes] == [0, 1, 0, 0]
        report = site.store.repair()
        assert (report.health, site.store.gc().problems) == ("healthy", [])
        assert site.snapshot() == before


def test_gc_keeps_an_old_version_while_the_new_one_cannot_be_read(site):
    old = {path for node in range(site.n) for path in body_files(site.folder(node))}
    site.put("large", content(300_001))
    for node in range(3):
        (file,) = set(body_files(site.folder(node))) - old
        file.unlink()
        file.symlink_to(file)
    assert site.store.status().health == "unavailable"  # An error is no proof of loss.
    assert site.store.gc(keep_replaced=0).deleted == 0


def test_a_file_that_is_gone_or_short_needs_no_deep_repair(site):
    before = site.snapshot()
    shutil.rmtree(site.layout(0).bodies)
    os.truncate(body_files(site.folder(3))[0], 1000)
    assert [node.bad_shards for node in site.store.check().nodes] == [1, 0, 0, 1]
    assert site.store.repair().health == "healthy"
    assert site.snapshot() == before


def test_gc_frees_no_file_while_the_index_is_damaged(site, open_folder):
    damage(site, "deleted", 1)
    with pytest.raises(IndexDamaged):
        open_folder(site.folder(1)).free_leftovers(dry_run=False)
    assert len(body_files(site.folder(1))) == 1


@pytest.fixture
def many(site):
    """A folder whose index has many pages, and what it holds."""
    names = [
        Name(f"key {key:03}", Version(f"{version:034x}"), *rest)
        for key in range(100)
        for version in (1, 2)
        for rest in [(Kind.MANIFEST, None, 1), (Kind.SHARD, 0)]
    ]
    held = {str(name): str(name).encode() for name in names}
    (folder := site.root / "many").mkdir()
    with closing(FolderBucket(str(folder), 120)) as bucket:
        for path, data in held.items():
            bucket.write(path, data, ignore)
    return folder, held


def spoilt_copy(folder, spoil):
    shutil.rmtree(copy := folder.with_name("copy"), ignore_errors=True)
    shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("*-journal"))
    spoil(Layout(str(copy)).index)
    return closing(FolderBucket(str(copy), 120))


def test_a_bad_page_costs_little_and_uncovers_no_old_version(many):
    folder, held = many
    kept = []
    for page in range(os.path.getsize(Layout(str(folder)).index) // PAGE_SIZE):
        with spoilt_copy(folder, zero_page(page)) as bucket:
            with suppress(IndexDamaged):
                contents(bucket)
            bucket.mend(ignore)
            found = contents(bucket)
        assert found.items() <= held.items()
        old = [path for path in found if "1.manifest" in path]
        assert all(path.replace("1.manifest", "2.manifest") in found for path in old)
        kept.append(len(found) / len(held))
    assert sum(share < 0.85 for share in kept) == 2  # The roots of the names and of the bodies.
    assert sum(share < 1 for share in kept) > 20


def test_a_flipped_bit_never_passes_for_another_name(many):
    folder, held = many
    index = Path(Layout(str(folder)).index).read_bytes()
    dice, noticed = random.Random(0), 0
    for at in dice.sample([at for at, byte in enumerate(index) if byte], 25):
        flipped = bytes([index[at] ^ 1 << dice.randrange(8)])
        with spoilt_copy(folder, partial(overwrite, offset=at, data=flipped)) as bucket:
            try:
                assert paths(bucket, "manifests/") + paths(bucket, "shards/") == sorted(held)
            except IndexDamaged:
                noticed += 1
    assert noticed > 5
