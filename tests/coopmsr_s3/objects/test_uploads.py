"""Multipart uploads, and what repair and gc make of parts and indexes."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import pytest

from coopmsr_s3 import ArgumentError, DataLostError, NotFoundError, StoreError, UnavailableError
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

A, B, C = content(150_000, 1), content(65_536, 2), content(10, 3)
AT_ONCE = {"keep_replaced": 0, "abandon_after": 0}


def begun(site, *parts):
    upload = site.store.begin_upload("a", metadata={"colour": "red"})
    return upload, [upload.put_part(n, BytesIO(part)) for n, part in enumerate(parts, 1)]


def trees(site):
    return {name.partition("/")[0] for node in range(site.n) for name in site.names(node)}


@pytest.mark.s3
def test_parts_come_in_any_order_and_completing_copies_nothing(site):
    site.put("a", b"old")
    upload = site.store.begin_upload("a", metadata={"colour": "red"})
    for number, part in [(9, C), (2, C), (5, b""), (1, A), (2, B), (7, A)]:
        site.direct().upload("a", upload.id).put_part(number, BytesIO(part))
    assert site.store.gc(**AT_ONCE).deleted == 0
    assert (site.get("a"), site.store.check().orphans) == (b"old", 0)
    assert [(u.key, u.id) for u in site.store.uploads()] == [("a", upload.id)]
    parts = [part for part in upload.parts() if part.number != 7]
    site.proxy.clear()
    receipt = upload.complete(parts)
    assert not any(request.is_shard for request in site.proxy.requests)
    digests = b"".join(hashlib.md5(part).digest() for part in (A, B, b"", C))
    assert receipt.etag == hashlib.md5(digests).hexdigest() + "-4"
    assert (site.store.stat("a").metadata, list(site.store.uploads())) == ({"colour": "red"}, [])
    for late in (upload.abort, upload.parts, lambda: upload.put_part(1, BytesIO(C))):
        with pytest.raises(NotFoundError):
            late()

    forecast = site.store.gc(dry_run=True, **AT_ONCE)
    assert site.store.gc(**AT_ONCE).bytes_deleted == forecast.bytes_deleted > len(A)
    assert len(site.names(0, "parts/")) == 5 + 3  # Stripes and indexes.
    assert site.get("a") == A + B + C
    assert site.get("a", offset=149_999, length=65_538) == A[-1:] + B + C[:1]
    site.store.rm("a")
    assert site.store.gc().deleted == 0
    assert site.store.gc(dry_run=True, **AT_ONCE).deleted == site.store.gc(**AT_ONCE).deleted
    assert trees(site) == {"coopmsr-node", "manifests"}


def test_of_two_sendings_of_a_part_the_one_that_ends_last_counts(site):
    upload, _ = begun(site)

    class Overtaken(BytesIO):
        def read(self, size):
            if not self.tell():
                upload.put_part(1, BytesIO(B))
                upload.put_part(1, BytesIO(B))
            return super().read(size)

    upload.put_part(1, Overtaken(C))
    upload.complete(list(upload.parts()))
    assert site.get("a") == C


@pytest.mark.parametrize("end", ["aborted", "abandoned"])
def test_an_upload_that_is_given_up_leaves_nothing(site, end):
    upload, parts = begun(site, A, B)
    if end == "aborted":
        upload.abort()
    site.store.gc(**({"keep_uploads": 0} if end == "abandoned" else {}))
    assert trees(site) == {"coopmsr-node"}
    with pytest.raises(NotFoundError):
        upload.complete(parts)


@pytest.mark.s3
@pytest.mark.parametrize("moment", [".alive", ".manifest-", ".closed"])
@pytest.mark.parametrize("abandon_after", [0, 3600])
def test_gc_that_closes_an_upload_as_it_completes_loses_nothing(site, moment, abandon_after):
    site.put("a", b"old")
    upload, parts = begun(site, A, B)
    gate = faults.Gate()
    site.proxy.fail(gate, when=lambda r: r.method == "PUT" and moment in r.name)
    with ThreadPoolExecutor() as threads:
        completing = threads.submit(upload.complete, parts)
        gate.wait()
        site.direct().gc(keep_uploads=0, keep_replaced=0, abandon_after=abandon_after)
        gate.open()
    is_refused = moment == ".alive" or (moment == ".manifest-" and not abandon_after)
    assert isinstance(completing.exception(), StoreError) == is_refused
    site.store.gc(keep_uploads=0, **AT_ONCE)
    assert site.get("a") == (b"old" if is_refused else A + B)
    assert site.store.check(deep=True).health == "healthy"


def test_gc_keeps_the_parts_while_it_cannot_read_a_manifest(site):
    site.put_in_parts("a", A, B)
    name = site.manifest("a")
    good = site.read(0, name)
    for node in range(site.n):
        site.spoil(node, name)
    site.store.gc(keep_uploads=0, **AT_ONCE)
    site.write(0, name, good)
    assert site.get("a") == A + B


@pytest.mark.s3
def test_a_part_that_has_worn_away_is_not_completed(site):
    upload, parts = begun(site, A, B)
    site.empty(0)
    site.proxy.fail(faults.reset, nodes=[1, 2])
    with pytest.raises(UnavailableError):
        upload.complete(parts)
    site.proxy.clear()
    site.empty(1, 2)
    with pytest.raises(ArgumentError, match="Send it again"):
        upload.complete(parts)
    upload.complete([upload.put_part(1, BytesIO(A))])
    assert site.get("a") == A


@pytest.mark.parametrize(
    ("what", "nodes", "damage"),
    [("stripe-1", 4, b""), ("stripe-2", 3, b"short"), ("index-0", 3, b""), ("index-0", 7, None)],
)
def test_a_damaged_part_does_not_replace_a_good_object(site, what, nodes, damage):
    site.put("a", b"old")
    upload, parts = begun(site, A)
    name = next(name for name in site.names(0, "parts/") if name.endswith(what))
    for node in range(nodes):
        site.spoil(node, name) if damage is None else site.write(node, name, damage)
    with pytest.raises(ArgumentError, match="Send it again"):
        upload.complete(parts)
    assert site.get("a") == b"old"
    assert len(site.names(0, "shards/")) == 1


@pytest.mark.parametrize("kind", ["parts", "many stripes"])
def test_repair_restores_shards_and_indexes(new_site, kind):
    site = new_site(k=2, m=2, stripe_size=4096)
    data = content(430 * 4096 if kind == "many stripes" else 20_000)
    if kind == "parts":
        site.put_in_parts("a", data[:9000], data[9000:])
        site.store.gc()
    else:
        site.put("a", data, site.direct())
    first, second = (name for name in site.names(0) if ".index-" in name)
    shard = next(name for name in site.names(0) if ".stripe-1" in name)
    before = [site.read(0, name) for name in (first, second, shard)]
    site.delete(0, first)
    site.delete(0, shard)
    site.spoil(0, second)
    site.spoil(1, first)
    assert site.store.check().health == "degraded"
    assert site.get("a", site.direct()) == data
    assert site.store.repair().health == site.store.check().health == "healthy"
    assert [site.read(0, name) for name in (first, second, shard)] == before
    assert site.read(1, first) == before[0]

    for node in range(site.n):
        site.delete(node, second)
    assert site.store.check().unrecoverable == 1
    assert site.get("a", length=10) == data[:10]
    with pytest.raises(DataLostError, match="index"):
        site.get("a", offset=-1)


def test_a_part_that_missed_a_node_makes_the_object_degraded(site):
    upload, parts = begun(site, A, B)
    site.delete(6, site.names(6, "parts/")[-1])
    receipt = upload.complete(parts)
    assert receipt.degraded and "part 2" in receipt.problems[0].message
