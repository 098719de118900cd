"""The user's own files, as sources and as destinations."""

import os
import stat

import pytest

from coopmsr_s3 import StoreError
from tests.coopmsr_s3.site import content

OLD, NEW = content(1000), content(3 * 65536)


def rewrite_and_hide_it(path):
    before = path.stat()
    path.write_bytes(bytes(before.st_size))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "truncated": lambda path: os.truncate(path, 100),
    "cut at a stripe": lambda path: os.truncate(path, 65536),
    "grown": lambda path: os.truncate(path, len(NEW) + 1),
    "rewritten": rewrite_and_hide_it,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("as_stream", [False, True])
def test_a_file_that_changes_during_put_fails_by_name(site, tmp_path, change, as_stream):
    site.put("file", OLD)
    (path := tmp_path / "source").write_bytes(NEW)
    with path.open("rb") as stream, pytest.raises(StoreError, match=f"{path}' changed"):
        site.store.put(
            stream if as_stream else path, "file", progress=lambda _: CHANGES[change](path)
        )
    assert site.get("file") == OLD


@pytest.mark.parametrize("change", ["chmod", "unlink"])
def test_what_leaves_its_bytes_alone_is_no_change(site, tmp_path, change):
    (path := tmp_path / "source").write_bytes(NEW)
    act = {"chmod": lambda _: path.chmod(0o400), "unlink": lambda _: path.unlink(missing_ok=True)}
    site.store.put(path, "file", progress=act[change])
    assert site.get("file") == NEW


@pytest.mark.parametrize("form", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_the_name_of_an_open_stream_is_written_as_that_stream(site, tmp_path, form):
    site.put("file", OLD)
    with (tmp_path / "log").open("wb", buffering=0) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before")
        site.store.get("file", tmp_path / form.format(log.fileno()))
        log.write(b"after")
    assert (tmp_path / "log").read_bytes() == b"before" + OLD + b"after"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize("may_chown", [True, False])
def test_a_setuid_bit_stays_with_its_owner(site, tmp_path, monkeypatch, may_chown):
    def refuse(*_):
        raise PermissionError

    site.put("file", OLD)
    (path := tmp_path / "program").touch()
    os.chown(path, 1234, 2345)
    path.chmod(0o6750)
    if not may_chown:
        monkeypatch.setattr(os, "fchown", refuse)
    site.store.get("file", path)
    found = path.stat()
    expected = (1234, 2345, 0o6750) if may_chown else (0, os.getegid(), 0o700)
    assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == expected
