"""put -r and get -r call a file unchanged only when that is true."""

import os
from io import BytesIO

import pytest

from tests.coopmsr_s3.format.test_format import DATA, golden

TIME = 1_700_000_000


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (TIME, TIME))


def upload(site, key, *parts):
    upload = site.store.begin_upload(key, metadata={"x-amz-meta-mtime": str(TIME)})
    upload.complete([upload.put_part(n, BytesIO(part)) for n, part in enumerate(parts, 1)])


@pytest.fixture(params=["plain", "parts"])
def stored(site, tmp_path, request):
    write(tmp_path / "a", DATA)
    if request.param == "plain":
        site.store.put_folder(tmp_path, "p")
    else:
        upload(site, "p/a", DATA[:1000], DATA[1000:])
    assert site.store.put_folder(tmp_path, "p").unchanged == 1
    return next(name for name in site.names(0) if ".stripe-" in name)


def test_other_bytes_of_the_same_size_and_time(site, tmp_path, stored):
    write(tmp_path / "a", other := DATA[:-1] + b"!")
    assert site.store.get_folder("p", tmp_path, dry_run=True).done == 1
    assert site.store.put_folder(tmp_path, "p").done == 1
    assert site.get("p/a") == other


def test_other_bytes_than_an_object_of_format_1_has(new_site, tmp_path):
    site = new_site(k=2, m=2)
    site.restore(golden(1))
    assert [site.store.get_folder("café", tmp_path).done for _ in range(2)] == [1, 0]
    before = (tmp_path / "menu").stat()
    (tmp_path / "menu").write_bytes(DATA[:-1] + b"!")
    os.utime(tmp_path / "menu", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert site.store.get_folder("café", tmp_path).done == 1


@pytest.mark.parametrize("loss", ["deleted", "emptied"])
def test_what_a_listing_shows_to_be_lost_is_stored_again(site, tmp_path, stored, loss):
    for node in range(4):
        site.delete(node, stored) if loss == "deleted" else site.write(node, stored, b"")
    assert site.store.put_folder(tmp_path, "p").done == 1
    assert site.get("p/a") == DATA


def test_rot_needs_force_and_the_advice_says_so(site, tmp_path, stored):
    for node in range(4):
        site.spoil(node, stored)
    assert "put -r --force" in site.store.repair(deep=True).problems[-1].message
    assert site.store.put_folder(tmp_path, "p", force=True).done == 1
    assert site.get("p/a") == DATA


def test_an_unchanged_object_that_is_degraded_is_reported(site, tmp_path, stored):
    site.delete(3, stored)
    report = site.store.put_folder(tmp_path, "p")
    assert (report.unchanged, report.degraded) == (1, True)
    site.store.repair()
    assert not site.store.put_folder(tmp_path, "p").degraded


@pytest.mark.parametrize(("before", "after"), [(["x"], ["x/1"]), (["x/1", "x/2/3"], ["x"])])
def test_a_clash_of_a_file_and_a_folder_is_named_once(site, tmp_path, before, after):
    for run, names in [("first", [*before, "deleted", "z/y"]), ("second", [*after, "x.1"])]:
        for name in names:
            write(tmp_path / run / name, run.encode())
        report = site.store.put_folder(tmp_path / run, "p")
    (clash,) = report.failed
    assert (clash.key, report.done) == ("p/x" if before == ["x"] else "p/x/", 2)
    (site.store.rm if clash.reason.endswith("rm`") else site.store.rm_folder)(clash.key)
    assert site.store.put_folder(tmp_path / "second", "p").failed == []
    assert site.store.get_folder("p", tmp_path / "out").failed == []
    assert (tmp_path / "out" / after[0]).read_bytes() == b"second"


def test_so_is_a_folder_that_was_stored_as_a_file(site, tmp_path):
    site.put("p", b"stale")
    write(tmp_path / "a", b"new")
    report = site.store.put_folder(tmp_path, "p")
    assert ([clash.key for clash in report.failed], report.done) == (["p"], 1)
