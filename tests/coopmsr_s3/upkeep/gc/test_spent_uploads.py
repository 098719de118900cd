"""Whatever deletes the manifest of a failed completion ends its upload, so that no repeat of the
completion can undo a later write.
"""

from io import BytesIO

import pytest

from coopmsr_s3 import NotFoundError, UnavailableError
from coopmsr_s3._upkeep.gc.collector import GarbageCollector
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3


def complete_on_one_node(site):
    """Return a function that repeats the completion."""
    upload = site.store.begin_upload("a")
    parts = [upload.put_part(1, BytesIO(b"old"))]
    site.proxy.fail(faults.error(403), range(1, site.n), lambda r: ".manifest" in r.name)
    with pytest.raises(UnavailableError):
        upload.complete(parts)
    site.proxy.clear()
    return lambda: upload.complete(parts)


def assert_refused(site, repeat):
    site.proxy.clear()
    with pytest.raises(NotFoundError):
        repeat()
    assert site.get("a") == b"new"


def fail_to_read_manifests(site):
    site.proxy.fail(faults.error(500), [0], lambda r: r.method == "GET" and ".manifest" in r.name)


def fill(site, is_refused=lambda request: False):
    def rule(request):
        if request.method == "PUT":
            return faults.error(507)
        status = 500 if request.method == "GET" else 403
        return faults.error(status) if is_refused(request) else None

    site.proxy.rule = rule


def test_gc_that_cannot_read_it(site):
    repeat = complete_on_one_node(site)
    site.put("a", b"new")
    fail_to_read_manifests(site)
    site.store.gc(keep_replaced=0)
    assert_refused(site, repeat)


def test_gc_whose_scan_came_before_the_upload(site, monkeypatch):
    repeats, collect = [], GarbageCollector.collect

    def collect_later(*arguments, **options):
        repeats.append(complete_on_one_node(site))
        site.put("a", b"new")
        return collect(*arguments, **options)

    for _ in range(2):
        site.put("a", b"replaced")
    monkeypatch.setattr(GarbageCollector, "collect", collect_later)
    site.open().gc(keep_replaced=0)
    assert_refused(site, *repeats)


def test_a_purge_of_full_nodes(site):
    repeat = complete_on_one_node(site)
    fill(site)
    site.store.rm("a", purge=True)
    site.put("a", b"new", site.direct())
    assert_refused(site, repeat)


def test_a_purge_that_cannot_read_it_says_so(site):
    complete_on_one_node(site)
    fail_to_read_manifests(site)
    assert any("had to stay" in p.message for p in site.store.rm("a", purge=True).problems)
    site.proxy.clear()
    assert site.store.rm("a", purge=True).problems == []
    assert site.names(0, "parts/") == []


@pytest.mark.parametrize(
    ("is_refused", "cause"),
    [
        (lambda r: r.method == "GET" and ".manifest" in r.name, "--keep-uploads 0"),
        (lambda r: r.method == "DELETE" and r.node != 0, "could not finish on nodes 1"),
    ],
    ids=["its manifest is not given", "its upload is not deleted"],
)
def test_a_purge_of_full_nodes_that_cannot_end_the_upload(site, is_refused, cause):
    repeat = complete_on_one_node(site)
    fill(site, is_refused)
    with pytest.raises(UnavailableError, match=cause):
        site.store.rm("a", purge=True)
    site.put("a", b"new", site.direct())
    assert_refused(site, repeat)


def test_a_node_that_keeps_the_record_of_an_upload_keeps_its_end(site):
    site.put_in_parts("a", b"old")
    fill(site, lambda r: (r.method, r.node) == ("DELETE", 1) and ".begun" in r.name)
    with pytest.raises(UnavailableError, match="could not finish on node 1"):
        site.store.rm("a", purge=True)
    assert (site.names(1, "parts/"), list(site.store.uploads())) == ([], [])


def test_gc_clears_the_way_for_such_a_purge(site):
    complete_on_one_node(site)
    fill(site, lambda r: r.method == "GET" and ".manifest" in r.name)
    site.store.gc(keep_uploads=0)
    assert list(site.store.uploads()) == []
    site.store.rm("a", purge=True)
    assert [site.names(node, "parts/") for node in range(site.n)] == [[]] * site.n


def test_a_purge_blames_no_upload_for_a_refused_deletion(site):
    site.put("a", b"plain")
    site.proxy.fail(faults.error(403), [1], lambda request: request.method == "DELETE")
    heard = []
    with pytest.raises(UnavailableError, match="could not finish on node 1"):
        site.open(notify=heard.append).rm("a", purge=True)
    assert heard
    assert not any("upload" in problem.message for problem in heard)
