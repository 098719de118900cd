"""The stored format. The golden files must open in every later release, and never change."""

import json
import random
from pathlib import Path

import pytest

from coopmsr_s3._errors import Damaged, NodeFailure
from coopmsr_s3._format.documents import MAX_DOCUMENT_SIZE, checksum
from coopmsr_s3._format.manifests import MAX_SHARDS, Manifest
from coopmsr_s3._format.names import Kind, Name, parse_name, stem_of_prefix
from tests.coopmsr_s3 import proxy as faults

GOLDEN = Path(__file__).parents[1] / "golden"
DATA = bytes(index * index % 251 for index in range(4200))
VERSION = "0" * 31 + "1"
FIELDS = {
    "key": "a",
    "version": VERSION,
    "size": 10,
    "k": 2,
    "m": 2,
    "stripe_size": 4096,
    "constructions": ["compact"],
    "checksums": ["0" * 32] * 4,
}


def golden(number, nodes=range(4)):
    return {
        node: {
            str(path.relative_to(GOLDEN / f"format-{number}/node-{node}")): path.read_bytes()
            for path in (GOLDEN / f"format-{number}/node-{node}").rglob("*")
            if path.is_file()
        }
        for node in nodes
    }


def sealed(fields, number=1):
    body = json.dumps(fields).encode()
    digest = checksum(b"%d\n" % number + body)
    return f"coopmsr-manifest {number} {digest}\n".encode() + body


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_golden_store_opens_and_repairs_to_the_same_bytes(new_site, number):
    site = new_site(k=2, m=2)
    site.restore(golden(number))
    assert site.listing() == ["café/menu", "empty"]  # Others are deleted or void.
    assert (site.get("café/menu"), site.get("empty")) == (DATA, b"")
    assert site.store.check(deep=True).health == "healthy"
    site.empty(0, 3)
    assert site.store.repair().health == "healthy"
    for node in (0, 3):
        held = golden(number)[node]
        expected = {name: held[name] for name in held if not name.endswith((".void", ".swept"))}
        assert site.snapshot(node)[node] == expected


@pytest.mark.parametrize(
    ("number", "rule"),
    [
        (1, {"construction": "auto", "min_symbol": 64}),
        *((n, {"construction": "mesh"}) for n in (2, 3)),
    ],
)
def test_put_still_writes_the_golden_shards(new_site, number, rule):
    site = new_site(k=2, m=2, stripe_size=4096, **rule)
    site.put("café/menu", DATA)

    def shards(nodes):
        return {
            (node, name.split(".")[0], name.split(".")[2]): data
            for node, objects in nodes.items()
            for name, data in objects.items()
            if name.startswith("shards/")
        }

    assert shards(site.snapshot()) == shards(golden(number))


@pytest.mark.s3
def test_only_a_put_upgrades_a_store_and_repair_then_finishes_that(new_site):
    def formats():
        return [int(site.read(node, "coopmsr-node").split()[1]) for node in range(4)]

    site = new_site(k=2, m=2, construction="mesh")
    site.restore(golden(1))
    site.store.init()
    site.store.rm("empty")
    site.store.gc(keep_replaced=0)
    assert formats() == [1] * 4

    site.proxy.fail(faults.reset, nodes=[1])
    site.put("new", DATA)
    site.proxy.clear()
    assert formats() == [3, 1, 3, 3]
    site.empty(3)
    assert site.store.repair().health == "healthy"
    assert formats() == [3] * 4
    assert site.get("new") == site.get("café/menu") == DATA
    old = site.manifest("café/menu")
    assert site.read(3, old) == golden(1)[3][old]


@pytest.mark.pools
def test_the_golden_pool_opens_and_its_rebalance_ends(new_site):
    """Node 0 was dropped, node 1 is being drained, two have joined, and a ballot has begun."""
    site = new_site(k=2, m=2, nodes=7, placing=lambda n: {"capacity": "4TB", "zone": "ab"[n % 2]})
    site.restore(golden("3-pool", range(1, 7)))
    assert [site.get(key) for key in site.listing()] == [DATA[:100]] * 6
    report = site.store.status()
    assert (report.epoch, report.places_to_rebuild, report.unrecoverable) == (3, 682, 0)
    assert [node.role for node in report.nodes[:3]] == ["left", "draining", "serving"]
    assert site.store.rebalance().finished
    assert site.store.check(deep=True).healthy == 6


def test_the_golden_upgraded_store_opens(new_site):
    site = new_site(k=2, m=2)
    site.restore(golden("3-upgraded"))
    assert (site.get("empty"), site.get("joined")) == (b"", DATA[:100])
    assert [info.modified.timestamp() for info in site.store.ls()] == [
        0x0006634443B0D081 // 10**6,
        1798108879,
    ]
    (begun,) = site.store.uploads()
    upload = site.store.upload(begun.key, begun.id)
    upload.complete(list(upload.parts()))
    assert site.get("open") == DATA[:50]
    site.store.gc()
    assert (site.store.check(deep=True).healthy, site.names(0, "uploads/")) == (3, [])


@pytest.mark.s3
@pytest.mark.parametrize("number", [None, 2])
def test_only_a_store_that_began_at_format_3_looks_in_a_keys_folder_alone(new_site, number):
    site = new_site(k=2, m=2)
    if number:
        site.restore(golden(number))
        for node in range(site.n):  # It must be known by what it holds.
            site.delete(node, "coopmsr-node")
    site.put("new", DATA)
    site.empty(1)
    site.store.repair()
    site.proxy.clear()
    assert site.get("café/menu" if number else "new", site.open()) == DATA
    prefixes = [request.name for request in site.proxy.requests if request.method == "LIST"]
    assert {prefix.endswith("/") for prefix in prefixes} == {not number}


@pytest.mark.s3
def test_gc_upgrades_a_store_before_it_collects_a_tombstone(new_site):
    site = new_site(k=2, m=2)
    site.restore(golden(2))
    site.proxy.fail(faults.error(507), [0, 1], lambda request: request.method == "PUT")
    assert site.store.gc(keep_deletions=0).deleted == 0
    site.proxy.clear()
    assert site.store.gc(keep_deletions=0).deleted == site.n
    assert site.read(0, "coopmsr-node").startswith(b"coopmsr-label 3")
    assert site.listing() == ["café/menu", "empty"]


def test_names():
    assert str(Name("a/b", VERSION, Kind.SHARD, 12)) == f"shards/c4nm4.{VERSION}.stripe-12"
    long = str(Name("\0" * 101, VERSION, Kind.TOMBSTONE))
    assert long == f"manifests/{'0' * 160}_/00.{VERSION}.deleted"
    summary = {"size": 5, "etag": "0" * 32 + "-2", "modified": 7}
    name = Name("a/b", VERSION + "00", Kind.MANIFEST, **summary)
    assert str(name) == f"manifests/c4nm4.d/{VERSION}00.manifest-5-t7-{'0' * 26}-2"
    assert parse_name(str(name)) == name
    assert parse_name(f"shards/c4nm4.d/{VERSION}.stripe-1") is None
    assert parse_name(f"shards/c4nm4.{VERSION}00.stripe-1") is None
    for alias in ["shards/c4nm5.{}.stripe-1", "shards/c4nm4.{}.stripe-01", "shards/c4.{}.stripe"]:
        assert parse_name(alias.format(VERSION)) is None


def test_names_sort_as_keys_do_and_share_their_prefixes():
    rng = random.Random(1)
    keys = {
        "x" * rng.choice([0, 97, 198]) + "".join(rng.choices("\0 ./ab\x7fé😀", k=rng.randint(1, 5)))
        for _ in range(2000)
    }
    names = [
        str(Name(key, VERSION + rng.choice(["", "00"]), Kind.VOID))
        for key in sorted(keys, key=str.encode)
    ]
    assert names == sorted(names) == sorted(names, key=lambda name: name.split("/"))
    for key, name in zip(sorted(keys), names, strict=True):
        assert parse_name(name).key == key
        assert name.startswith("manifests/" + stem_of_prefix(key[: rng.randint(0, len(key))]))


@pytest.mark.parametrize(
    "change",
    [
        {"size": 10**30},
        {"size": -1},
        {"size": 10**15, "stripe_size": 10**15},
        {"stripe_size": 0},
        {"k": 10**9},
        {"k": "2"},
        {"k": 6, "m": 3, "constructions": ["paper"], "checksums": ["0" * 32] * 9},
        {"constructions": ["auto"]},
        {"constructions": ["mesh"]},
        {"checksums": ["0" * 32] * 3},
        {"checksums": [0] * 2_000_000},
        {"version": "../x"},
        {"extra": 1},
    ],
    ids=range(13),
)
def test_absurd_manifests_are_refused(change):
    assert Manifest.load(sealed(FIELDS)).size == 10
    with pytest.raises(Damaged, match="impossible"):
        Manifest.load(sealed({**FIELDS, **change}))


def test_any_changed_byte_is_damage():
    good = sealed(FIELDS)
    for at in range(len(good)):
        with pytest.raises(Damaged):
            Manifest.load(good[:at] + bytes([good[at] ^ 2]) + good[at + 1 :])


def test_a_newer_format_is_not_damage():
    with pytest.raises(NodeFailure, match=r"format 4\. Upgrade"):
        Manifest.load(sealed(FIELDS, number=4))


def test_the_largest_manifest_that_put_allows_can_be_read():
    stripes = MAX_SHARDS // 2
    lists = {"constructions": ["rs"] * stripes, "checksums": ["0" * 32] * MAX_SHARDS}
    stored = Manifest(**{**FIELDS, **lists, "k": 1, "m": 1, "size": stripes * 4096}).dump()
    assert len(stored) <= MAX_DOCUMENT_SIZE
    assert Manifest.load(stored).stripe(stripes - 1).size == 4096
