"""put -r, get -r and rm -r."""

import os

import pytest

from coopmsr_s3 import ArgumentError, NotFoundError
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

FILES = {"a.txt": b"a", "a/b": content(100_000), "a/c/é \n": b"", "a0": b"0", ".hidden": b"h"}


def tree(root):
    files = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(p.relative_to(root)): (p.read_bytes(), p.stat().st_mtime_ns) for p in files}


@pytest.fixture
def folder(tmp_path):
    for number, (name, data) in enumerate(FILES.items()):
        (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, ns=((number - 1) * 400_000_000_123_456_789,) * 2)
    return tmp_path / "in"


@pytest.mark.s3
def test_a_folder_comes_back_and_what_is_unchanged_is_skipped(site, folder, tmp_path):
    assert site.store.put_folder(folder, "p", dry_run=True).done == 5
    assert not site.proxy.writes
    assert site.store.put_folder(folder, "p").size == sum(map(len, FILES.values()))
    assert site.listing() == sorted(f"p/{name}" for name in FILES)
    out = tmp_path / "out" / "deep"
    assert (site.store.get_folder("p", out, dry_run=True).done, out.parent.exists()) == (5, False)
    assert site.store.get_folder("p/", out).done == 5
    assert tree(out) == tree(folder)

    site.proxy.clear()
    assert site.store.put_folder(folder, "p/").unchanged == 5
    assert site.store.get_folder("p", out).unchanged == 5
    assert not (site.proxy.writes or site.proxy.shard_reads)

    before = (folder / "a0").stat()
    (folder / "a0").write_bytes(b"1")  # Neither its size nor its time shows the change.
    os.utime(folder / "a0", ns=(before.st_atime_ns, before.st_mtime_ns))
    os.utime(folder / "a.txt")
    assert site.store.put_folder(folder, "p").done == site.store.get_folder("p", out).done == 2
    assert tree(out) == tree(folder)


@pytest.mark.s3
def test_what_fails_is_named_and_the_next_run_finishes(site, folder, tmp_path):
    (folder / "link").symlink_to("a")
    (folder / "nothing").mkdir()
    os.mkfifo(folder / "pipe")
    (folder / os.fsdecode(b"\xff")).write_bytes(b"x")
    site.proxy.fail(faults.error(403, "AccessDenied"), when=lambda r: ".stripe-1" in r.name)
    report = site.store.put_folder(folder, "")
    assert [result.key for result in report.skipped] == ["link", "nothing", "pipe"]
    assert [result.key for result in report.failed] == ["a/b", "\udcff"]
    site.proxy.clear()
    again = site.store.put_folder(folder, "")
    assert (report.done, again.done, again.unchanged) == (4, 1, 4)

    for node in range(4):
        site.delete(node, site.shard("a/b", node=node))
    report = site.store.get_folder("", tmp_path / "out")
    assert (report.done, [(r.key, r.outcome) for r in report.failed]) == (4, [("a/b", "lost")])
    assert not (tmp_path / "out/a/b").exists()
    assert site.store.put_folder(folder, "").done == 1


def test_get_writes_nothing_outside_its_folder(site, tmp_path):
    out, outside = tmp_path / "out", tmp_path / "outside"
    out.mkdir()
    outside.mkdir()
    (outside / "file").write_bytes(b"precious")
    (out / "to-folder").symlink_to(outside)
    (out / "to-file").symlink_to(outside / "file")
    (out / "dangling").symlink_to(outside / "new")
    os.link(outside / "file", out / "hard")
    os.mkfifo(out / "pipe")
    bad = ["../outside/x", f"{outside}/x", "d/../../x", "./x", "x//y", "..", "nul\0", "x" * 300]
    bad += ["to-folder/x", "to-folder/sub/", "to-file", "dangling", "pipe", "a/b", "a/", "full/"]
    for name in [*bad, "a", "a.1", "hard", "empty/", ""]:
        site.put(f"p/{name}", b"" if name in ("a/", "empty/", "to-folder/sub/", "") else b"data")
    before = tree(outside)
    for dry_run in (True, False):
        report = site.store.get_folder("p", out, dry_run=dry_run)
        assert [result.key for result in report.failed] == sorted(f"p/{name}" for name in bad)
    assert (tree(outside), os.listdir(outside)) == (before, ["file"])
    assert tree(out).keys() == {"a", "a.1", "hard"}
    assert (out / "empty").is_dir()


def test_rm_takes_a_folder_and_not_its_neighbours(site, tmp_path):
    for key in ("p", "p/a", "p/b/c", "p2/a"):
        site.put(key, b"x")
    with pytest.raises(ArgumentError, match="not empty"):
        site.store.rm_folder("")
    assert site.store.rm_folder("p", dry_run=True).done == site.store.rm_folder("p").done == 2
    assert site.listing() == ["p", "p2/a"]
    for nothing in (site.store.rm_folder, lambda prefix: site.store.get_folder(prefix, tmp_path)):
        with pytest.raises(NotFoundError):
            nothing("p")
