"""The everyday operations, on two servers that bend the protocol differently."""

import os

import pytest

from coopmsr_s3 import ArgumentError, NotFoundError
from coopmsr_s3._format.documents import MAX_STRIPE_SIZE
from coopmsr_s3._format.manifests import MAX_SHARDS
from coopmsr_s3._format.names import Kind, Name
from tests.coopmsr_s3.site import BUCKET, content

KEYS = [
    *("a", "a/", "a/b", "/a", "a//b", "a/../b", "b", ".", "..", "A"),
    *(" a", "a b", "a+b", "a%20b", "%", "?x=1&y#z", "\u00e9", "e\u0301", "日本語/😀"),
    *("<Key>&amp;", "[bold]x", "\x1b[31m", "line\nbreak", "nul\0", "back\\slash"),
    # 100 bytes fill one segment of a name exactly.
    *("s" * 99, "s" * 100, "s" * 101, "s" * 300, "s" * 512, "\u00e9" * 256),
]


@pytest.fixture(params=["folders", pytest.param("seaweedfs", marks=pytest.mark.s3), "rclone"])
def anywhere(request):
    return request.getfixturevalue("rclone_site" if request.param == "rclone" else "site")


def test_every_size_comes_back(anywhere):
    sizes = [0, 1, 107, 108, 109, 65535, 65536, 65537, 200_000]
    for size in sizes:
        receipt = anywhere.put(f"{size:06}", content(size))
        assert (receipt.size, receipt.degraded) == (size, False)
    for size in sizes:
        assert anywhere.get(f"{size:06}") == content(size)
    assert [found.size for found in anywhere.store.ls()] == sizes


def test_keys_stay_distinct_and_list_as_typed(anywhere):
    for key in KEYS:
        anywhere.put(key, key.encode())
    assert [anywhere.get(key) for key in KEYS] == [key.encode() for key in KEYS]
    for prefix in ["", "a", "a/", "a//", "/", "\u00e9", "s" * 100, "s" * 101, "none"]:
        expected = sorted((key for key in KEYS if key.startswith(prefix)), key=str.encode)
        assert anywhere.listing(prefix) == expected
    assert anywhere.store.check().healthy == len(KEYS)


def test_overwrite_remove_and_collect(anywhere):
    anywhere.put("kept", content(100_000))
    anywhere.put("kept", b"shorter")
    anywhere.put("gone", content(500))
    anywhere.store.rm("gone")
    anywhere.store.gc(keep_replaced=0)
    assert anywhere.listing() == ["kept"]
    assert anywhere.get("kept") == b"shorter"
    assert len(anywhere.names(3, "shards/")) == 1
    with pytest.raises(NotFoundError):
        anywhere.get("gone")
    with pytest.raises(NotFoundError):
        anywhere.store.rm("never")
    anywhere.put("gone", b"again")
    assert anywhere.get("gone") == b"again"


@pytest.mark.parametrize("lost", [(2,), (4, 6), (0, 5), (0, 1, 3)])
def test_repair_restores_every_byte(anywhere, lost):
    anywhere.put("file", content(150_000))
    anywhere.put("empty", b"")
    before = anywhere.snapshot(*lost)
    anywhere.empty(*lost)
    assert anywhere.get("file") == content(150_000)
    assert anywhere.store.status().degraded == 2
    report = anywhere.store.repair()
    assert (report.health, report.healthy, report.problems) == ("healthy", 2, [])
    assert (report.shards_rebuilt, report.manifests_rebuilt) == (3 * len(lost), 2 * len(lost))
    assert anywhere.snapshot(*lost) == before


def test_ranges(anywhere):
    data = content(150_000)
    anywhere.put("file", data)
    for lost in [(), (0, 2)]:
        anywhere.empty(*lost)
        for offset, length in [(0, 1), (16415, 2), (65535, 2), (7, 140_000), (149_999, 9), (5, 0)]:
            assert anywhere.get("file", offset=offset, length=length) == data[offset:][:length]
        assert anywhere.get("file", offset=-10) == data[-10:]
        assert anywhere.get("file", offset=-999_999) == data
    with pytest.raises(ArgumentError, match="has 150000 bytes"):
        anywhere.get("file", offset=150_000)


@pytest.mark.s3
def test_a_small_range_reads_one_shard(site):
    site.put("file", content(150_000))
    site.get("file", offset=70_000, length=10)
    assert [(read.node, read.name[-8:]) for read in site.proxy.shard_reads] == [(0, "stripe-1")]


@pytest.mark.s3
@pytest.mark.parametrize("key", ["", "x" * 513, "\u00e9" * 257, "\udc80"])
def test_impossible_keys_are_refused(site, key):
    with pytest.raises(ArgumentError, match="UTF-8"):
        site.put(key, b"data")
    assert site.proxy.requests == []


@pytest.mark.s3
def test_the_longest_name_fits_s3(site):
    site.root = "p" * 100 + "/=.-_56789ab"
    store = site.open()
    site.put("k" * 512, b"data", store)
    assert site.get("k" * 512, store) == b"data"
    assert len(site.prefix(0)) == 120
    assert (
        len(site.prefix(0) + site.manifest("k" * 512)) + len(str(MAX_STRIPE_SIZE * MAX_SHARDS)) - 1
        <= 1024
    )


def test_listings_of_several_pages(new_site):
    site = new_site(k=1, m=1, construction="rs")
    store = site.direct()
    keys = [f"{number:04}" for number in range(1010)]
    site.put_empty_objects(keys)
    site.delete(0, site.manifest("0003"))  # The nodes' pages now end at different keys.
    site.delete(1, site.manifest("1005"))
    assert [found.key for found in store.ls()] == keys
    report = store.repair()
    assert (report.healthy, report.manifests_rebuilt) == (1010, 2)


def test_subsets_share_out_the_objects(site):
    for number in range(12):
        site.put(str(number), b"x")
    site.empty(1)
    parts = [site.store.check(subset=(part, 3)) for part in (1, 2, 3)]
    assert sorted(int(p.key) for part in parts for p in part.problems) == list(range(12))
    assert all(0 < part.degraded < 12 for part in parts)


@pytest.mark.s3
def test_other_peoples_objects_are_left_alone(site):
    site.put("file", b"data")
    foreign = ["notes.txt", "shards/README", "manifests/zz.1", site.shard("file") + ".bak"]
    for name in foreign:
        site.write(2, name, b"theirs")
    assert site.listing() == ["file"]
    assert site.store.gc(keep_replaced=0, abandon_after=0).deleted == 0
    assert set(foreign) < set(site.names(2))


def test_a_listing_of_several_pages_that_is_out_of_order_is_refused(rclone_site, tmp_path):
    """This rclone lists by time, and only a listing of one page can be sorted."""
    rclone_site.store.init()
    folder = tmp_path / "rclone" / BUCKET / rclone_site.prefix(3)
    (folder / "manifests").mkdir()
    for number in range(1001):
        (path := folder / str(Name(f"{number:04}", "1" * 32, Kind.TOMBSTONE))).touch()
        os.utime(path, (0, 10**9 - number))
    rclone_site.write(3, "manifests/fresh", b"")
    report = rclone_site.store.status()
    assert [node.index for node in report.nodes if "list in order" in (node.error or "")] == [3]


@pytest.mark.s3
def test_a_small_put_and_get_take_few_requests(new_site):
    site = new_site(k=8, m=4, construction="auto", stripe_size="256MiB")
    site.put("file", b"old")
    site.proxy.clear()
    site.put("file", data := content(1 << 20))
    assert len(site.proxy.requests) == 60
    site.proxy.clear()
    assert site.get("file") == data
    assert len(site.proxy.requests) == 21
