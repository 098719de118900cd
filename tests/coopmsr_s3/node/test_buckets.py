"""One contract for folders, real buckets and the model's, so that they cannot drift apart."""

import time
from contextlib import closing

import pytest

from coopmsr_s3._errors import Absent, Damaged
from coopmsr_s3._node.bucket import Span
from coopmsr_s3._node.buffers import read_up_to
from tests.coopmsr_s3.model.memory import MemoryBucket
from tests.coopmsr_s3.site import FolderSite, S3Site, content, ignore, paths

DATA = content(100_000)


SERVERS = [pytest.param(s, marks=pytest.mark.s3(s)) for s in ("seaweedfs", "minio", "garage")]


@pytest.fixture(params=["memory", "folder", *SERVERS])
def bucket(request, tmp_path):
    if request.param == "memory":
        yield MemoryBucket()
        return
    if request.param == "folder":
        site = FolderSite(tmp_path)
    else:
        site = S3Site(request.getfixturevalue("server").endpoint)
    with closing(site):
        yield site.buckets()[0]


def read(bucket, path, span=None):
    with bucket.read(path, span and Span(*span), ignore) as body:
        return body.span, body.object_size, read_up_to(body.readinto, 1 << 20)


def test_the_last_write_is_read_whole_or_in_part(bucket):
    bucket.write("a/b", b"replaced", ignore)
    bucket.write("a/b", memoryview(DATA), ignore)
    bucket.write("empty", b"", ignore)
    assert read(bucket, "a/b") == (None, len(DATA), DATA)
    assert read(bucket, "a/b", (7, 50_000)) == ((7, 50_000), len(DATA), DATA[7:50_000])
    assert read(bucket, "a/b", (99_999, 200_000)) == ((99_999, 100_000), len(DATA), DATA[-1:])
    assert read(bucket, "empty") == (None, 0, b"")
    with pytest.raises(Damaged, match="too short"):
        read(bucket, "a/b", (100_000, 100_001))


def test_what_is_deleted_is_absent_and_may_be_deleted_again(bucket):
    bucket.write("name", DATA, ignore)
    for _ in range(2):
        bucket.delete("name", ignore)
        with pytest.raises(Absent):
            read(bucket, "name")
        assert paths(bucket, "") == []


def test_listings_are_in_order_and_start_where_asked(bucket):
    names = ["t/a.1", "t/a.2", "t/a0.1", "t/b.1", "u/a.1"]
    for name in reversed(names):
        bucket.write(name, b"", ignore)
    assert paths(bucket, "t/") == names[:4]
    assert paths(bucket, "t/a.") == names[:2]
    assert paths(bucket, "t/", after="t/a0.") == names[2:4]
    assert paths(bucket, "v") == []


def test_a_listing_tells_contents_apart_and_dates_them(bucket):
    before = time.monotonic()
    for name, data in {"a": b"one", "b": b"one", "c": b"two"}.items():
        bucket.write(name, data, ignore)
    a, b, c = bucket.list_page("", "", None, ignore).objects
    assert a.etag == b.etag != c.etag
    assert (a.size, a.archive_class) == (3, None)
    assert before - 2 <= a.written <= time.monotonic()
    assert before - 2 <= time.time() - bucket.clock_offset <= time.monotonic() + 60


@pytest.mark.parametrize("size", [1, 32 << 10, (32 << 10) + 1])
def test_a_body_may_replace_one_of_any_size(bucket, size):
    for data in (DATA[:size], DATA, DATA[-size:], b"small", b""):
        bucket.write("name", data, ignore)
        assert read(bucket, "name") == (None, len(data), data)
        assert [o.size for o in bucket.list_page("", "", None, ignore).objects] == [len(data)]
        if data:
            last = len(data) - 1
            assert read(bucket, "name", (last, last + 9)) == (
                (last, last + 1),
                len(data),
                data[-1:],
            )


def test_pages_leave_nothing_out(bucket):
    names = [f"t/{number:02}" for number in range(12)]
    for name in [*names, "s/00", "u/00"]:
        bucket.write(name, b"", ignore)
    for limit in (1, 4, 5, 12):
        assert paths(bucket, "t/", limit=limit) == names
        assert paths(bucket, "t/", after="t/03", limit=limit) == names[4:]


def test_looking_after_a_sound_one_changes_nothing(bucket):
    bucket.create()
    bucket.write("name", DATA, ignore)
    bucket.create()
    assert not bucket.mend(ignore)
    assert bucket.inspect().fault is None
    assert bucket.free_leftovers(dry_run=False) == (0, 0)
    assert read(bucket, "name")[2] == DATA
