"""Buckets as vendors make them: with versions, locks, regions, narrow policies and archives."""

import re
import time
from io import BytesIO

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._catalog import commits
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3

DATA = content(100_000)
FORBIDDEN = faults.error(403, "AccessDenied")


@pytest.fixture
def versioned(new_site):
    site = new_site(k=2, m=2, bucket="versioned")
    settings = {"Status": "Enabled"}
    site.client.put_bucket_versioning(Bucket=site.bucket, VersioningConfiguration=settings)
    return site


def versions(site):
    found = site.client.list_object_versions(Bucket=site.bucket, Prefix=site.root)
    return found.get("Versions", []), found.get("DeleteMarkers", [])


def bytes_held(site):
    return sum(version["Size"] for version in versions(site)[0])


@pytest.mark.parametrize("tells", [True, False], ids=["told", "found out"])
def test_gc_frees_the_space_of_a_versioned_bucket(versioned, tells):
    site = versioned
    site.proxy.fail(FORBIDDEN, when=lambda request: "?versioning" in request.target and not tells)
    site.put("file", DATA)
    site.store.rm("file")
    before = bytes_held(site)
    report = site.store.gc(keep_replaced=0)
    assert report.bytes_deleted == before - bytes_held(site) > 2 * len(DATA)
    assert (report.kept, report.problems) == (0, [])
    assert (len(versions(site)[0]), versions(site)[1]) == (2 * site.n, [])


@pytest.mark.parametrize(
    ("query", "advice"),
    [("versionId=", "DeleteObjectVersion"), ("versions=", "ListBucketVersions")],
)
def test_gc_says_which_permission_keeps_the_space(versioned, query, advice):
    site = versioned
    site.put("file", DATA)
    site.put("file", b"new")
    before = bytes_held(site)
    site.proxy.fail(FORBIDDEN, when=lambda request: query in request.target)
    report = site.store.gc(keep_replaced=0)
    assert (report.deleted, report.bytes_deleted, report.kept) == (0, 0, 3 * site.n)
    assert [advice in problem.message for problem in report.problems] == [True] * site.n
    assert bytes_held(site) == before


def test_object_lock(new_site):
    site = new_site(k=2, m=2, bucket="locked", bucket_options={"ObjectLockEnabledForBucket": True})
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
    site.client.put_object_lock_configuration(
        Bucket=site.bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    unchecked = faults.error(400, "InvalidRequest")  # As AWS does. SeaweedFS does not insist.
    site.proxy.fail(unchecked, when=lambda r: r.method == "PUT" and "content-md5" not in r.headers)
    assert not site.put("file", DATA).degraded
    assert not site.store.rm("file").degraded
    report = site.store.gc(keep_replaced=0)
    assert report.bytes_deleted == 0 and report.bytes_kept > 2 * len(DATA)
    assert "Object Lock" in report.problems[0].message
    assert (site.listing(), site.store.check().health) == ([], "healthy")


@pytest.mark.parametrize("status", [301, 400])
def test_a_buckets_region_is_followed(new_site, status):
    def elsewhere(exchange):
        exchange.answer(status, {"x-amz-bucket-region": "eu-north-1"}, b"")

    site = new_site(k=2, m=2, network={"attempts": 1})
    site.proxy.fail(elsewhere, when=lambda r: "/eu-north-1/" not in r.headers["Authorization"])
    assert not site.put("file", DATA).degraded
    site.empty(1)
    assert site.open().repair().health == "healthy"
    assert site.get("file", site.open()) == DATA


def test_a_missing_key_may_be_forbidden(site):
    def hide_absence(exchange):
        status, headers, body = exchange.forward()
        return FORBIDDEN(exchange) if status == 404 else exchange.answer(status, headers, body)

    site.proxy.fail(hide_absence)
    site.store.init()
    assert not site.put("file", DATA).degraded
    site.empty(0)
    site.delete(1, site.shard("file", node=1))
    assert {problem.kind for problem in site.store.get("file", BytesIO()).problems} == {"missing"}
    assert site.store.repair().health == "healthy"


@pytest.mark.parametrize("is_restored", [False, True])
def test_an_archives_storage_class_is_named(site, is_restored):
    site.put("file", data := content(5000))
    name = site.shard("file")
    for node in range(site.n):
        site.write(node, name, site.read(node, name), StorageClass="DEEP_ARCHIVE")
    if is_restored:
        assert (site.store.status().health, site.get("file")) == ("healthy", data)
        return
    site.proxy.fail(faults.error(403, "InvalidObjectState"), when=lambda r: r.reads_shard)
    report = site.store.repair()
    assert (report.health, report.shards_rebuilt) == ("unavailable", 0)
    assert all("DEEP_ARCHIVE" in node.error for node in report.nodes)
    with pytest.raises(UnavailableError, match="DEEP_ARCHIVE"):
        site.get("file")


def test_an_upload_after_a_heartbeat_waits_for_no_interim_answer(site, monkeypatch):
    """A client that sends Expect can take the answer to an empty PUT for that to the next."""
    monkeypatch.setattr(commits, "HEARTBEAT_SECONDS", 0.05)

    def wait_for_a_beat(_):
        site.proxy.wait_for(lambda: any(r.name.endswith(".alive") for r in site.proxy.writes))
        time.sleep(0.1)

    assert not site.store.put(BytesIO(DATA), "file", progress=wait_for_a_beat).degraded
    assert not any(re.match("(?i)expect", name) for r in site.proxy.writes for name in r.headers)
    assert site.get("file") == DATA
