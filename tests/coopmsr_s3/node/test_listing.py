"""Empty folders and delete markers on SeaweedFS hide no other name."""

import random

import pytest

from coopmsr_s3._format.names import MANIFESTS, Kind, Name, stem
from coopmsr_s3._node import listing

pytestmark = pytest.mark.s3


def without_server_header(exchange):
    status, headers, body = exchange.forward()
    exchange.answer(status, {k: v for k, v in headers.items() if k.lower() != "server"}, body)


def paths(node, after, limit, prefix=MANIFESTS):
    found, token = [], None
    while True:
        objects, token = node.list_page(prefix, token, after, limit)
        found += [listed.path for listed in objects]
        assert len(set(found)) == len(found)
        if not token:
            return found


@pytest.mark.parametrize(
    ("stems", "fault"),
    [(["a", "b" * 100, "b" * 201, "c" * 100, "d"], None), (["a"], without_server_header)],
    ids=["any keys", "behind a proxy"],
)
def test_every_name_is_listed_once(new_site, stems, fault):
    site, rng = new_site(k=1, m=1, construction="rs"), random.Random(0)
    site.store.init()
    node, kept, emptied = site.store._nodes[0], [], []
    for start in stems:
        for run in range(4):
            for number in range(9 if run % 2 == 0 else 2):
                digits = 34 if run % 2 == 0 else rng.choice([32, 34])
                path = str(Name(f"{start}{run}{number}", "1" * digits, Kind.TOMBSTONE))
                node.write(path)
                (kept if run % 2 else emptied).append(path)
    for path in emptied:
        node.delete(path)
    kept.sort()
    raw = site.client.list_objects_v2(
        Bucket=site.bucket, Prefix=site.prefix(0) + MANIFESTS, MaxKeys=3
    )
    if raw["IsTruncated"]:
        pytest.skip("this server's listings are right")
    site.proxy.fail(fault)
    for limit in (1, 3, 11, None):
        for after in ("", *rng.sample(kept, 2), rng.choice(emptied)):
            assert paths(node, after, limit) == [path for path in kept if path > after]


@pytest.fixture
def versioned(new_site):
    site = new_site(k=1, m=1, construction="rs", bucket="versioned")
    settings = {"Status": "Enabled"}
    site.client.put_bucket_versioning(Bucket=site.bucket, VersioningConfiguration=settings)
    site.store.init()
    return site


@pytest.mark.parametrize(("digits", "count"), [(32, 1010), (34, 20)], ids=["flat", "in a folder"])
def test_names_under_delete_markers_hide_no_other(versioned, digits, count):
    site, node = versioned, versioned.store._nodes[0]
    kept = [str(Name(key, "f" * digits, Kind.TOMBSTONE)) for key in "abc"]
    for path in kept:
        node.write(path)
    for number in range(count):
        site.delete(0, str(Name("b", f"{number:0{digits}x}", Kind.TOMBSTONE)))
    for limit in (1, 3, None):
        assert paths(node, "", limit) == kept
    assert [listed.path for listed in node.list_page(MANIFESTS + stem("b")).objects] == kept[1:2]


@pytest.mark.parametrize("digits", [32, 34], ids=["flat", "in a folder"])
def test_markers_do_not_end_a_lookup_or_a_run_of_dead_folders(versioned, monkeypatch, digits):
    for name, value in {"FULL_PAGE": 5, "_MOST_HIDDEN": 5, "_WIDEST_PAGE": 15}.items():
        monkeypatch.setattr(listing, name, value)
    node = versioned.store._nodes[0]
    kept = [str(Name("z", f"{n:0{digits}x}", Kind.TOMBSTONE)) for n in range(5, 36)]
    hidden = [Name("z", f"{n:0{digits}x}", Kind.TOMBSTONE) for n in range(5)]
    hidden += [Name(f"k{n}", "1" * 34, Kind.TOMBSTONE) for n in range(40)]
    for path in kept:
        node.write(path)
    for name in hidden:
        versioned.delete(0, str(name))
    assert paths(node, "", None, MANIFESTS + stem("z")) == kept
    for number in range(5 * (digits == 34)):
        versioned.delete(0, str(Name(f"a{number}", "1" * 32, Kind.TOMBSTONE)))
    for limit in (3, 5):
        assert paths(node, "", limit) == kept
