"""Whatever deletes the manifest of a failed completion ends its upload, so that no repeat of the
completion can undo a later write.
"""

from io import BytesIO

import pytest

from coopmsr_s3 import NotFoundError, UnavailableError
from coopmsr_s3._upkeep.gc.collector import GarbageCollector
from tests.coopmsr_s3 import proxy as faults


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
    site.proxy.fail(faults.error(507), when=lambda request: request.method == "PUT")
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
