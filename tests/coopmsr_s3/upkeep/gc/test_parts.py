"""gc deletes no part that an object has, or may have."""

from io import BytesIO

import pytest

from coopmsr_s3 import UnavailableError
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

DATA = content(70_000)
AT_ONCE = {"keep_replaced": 0, "abandon_after": 0, "keep_uploads": 0}


@pytest.mark.s3
@pytest.mark.parametrize("tree", ["manifests", "uploads", "shards", "parts"])
@pytest.mark.parametrize("passed", [0, 1])
def test_nothing_is_deleted_on_the_word_of_a_listing_that_a_node_missed(new_site, tree, passed):
    site = new_site(k=2, m=2, network={"attempts": 1})
    site.store.init()
    site.proxy.fail(faults.reset, nodes=[3])
    site.put_in_parts("a", DATA)
    seen = dict.fromkeys(range(3), 0)

    def fails_once(request):
        is_of_the_key = request.name.startswith(f"{tree}/") and request.name != f"{tree}/"
        if not (request.method == "LIST" and is_of_the_key):
            return False
        seen[request.node] += 1
        return seen[request.node] == passed + 1

    site.proxy.fail(faults.error(500), seen, fails_once)
    with pytest.raises(UnavailableError, match="every node"):
        site.store.gc(**AT_ONCE)
    site.proxy.clear()
    assert site.get("a") == DATA


@pytest.mark.parametrize("is_tidied", [False, True])
@pytest.mark.parametrize("kind", ["plain", "parts"])
def test_an_object_that_has_lost_its_manifests_is_named_and_kept_for_a_while(site, kind, is_tidied):
    site.put("a", DATA) if kind == "plain" else site.put_in_parts("a", DATA, b"x")
    if is_tidied:
        site.store.gc()
    name = site.manifest("a")
    manifest = site.read(0, name)
    for node in range(site.n):
        site.delete(node, name)
    report = site.store.check()
    assert report.orphans == 1 and "no manifest" in report.problems[0].message
    site.store.gc()
    site.write(0, name, manifest)
    assert site.get("a").startswith(DATA)

    site.delete(0, name)
    assert site.store.gc(abandon_after=0).bytes_deleted > len(DATA)
    assert site.store.check().orphans == 0


def test_what_an_upload_leaves_in_the_usual_way_is_no_orphan(site):
    site.put_in_parts("a", b"replaced")
    site.put_in_parts("a", b"current")
    for aborts in (True, False):
        (upload := site.store.begin_upload("a")).put_part(1, BytesIO(b"x"))
        if aborts:
            upload.abort()
    assert site.store.check().problems == []


@pytest.mark.parametrize("successor", ["plain", "parts"])
def test_the_report_counts_the_parts_that_it_keeps(site, successor):
    site.put_in_parts("a", DATA)
    site.put("a", b"x") if successor == "plain" else site.put_in_parts("a", b"x")
    first, second = site.store.gc(), site.store.gc()
    assert first.bytes_kept == second.bytes_kept == site.store.gc(**AT_ONCE).bytes_deleted
