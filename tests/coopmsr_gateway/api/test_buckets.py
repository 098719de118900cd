"""A bucket that was deleted stays so, whatever failed before."""

from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import pytest

from coopmsr_s3 import UnavailableError
from tests.coopmsr_gateway.gateway import refused
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3


def fail_at_the_commit(site, change):
    """Node 4 stays down. The commit reaches three of the others, and a quorum is four."""

    def rule(request):
        is_commit = request.method == "PUT" and request.name.startswith("manifests/")
        return faults.reset if request.node == 4 or (request.node == 3 and is_commit) else None

    site.proxy.rule = rule
    with pytest.raises(UnavailableError, match="may or may not"):
        change()
    site.proxy.fail(faults.reset, nodes=[4])


@pytest.mark.parametrize("key", ["bucket/a", "bucket/"])
def test_deleting_a_bucket_finishes_the_deletions_in_it(gateway, site, key):
    site.put(key, b"")
    fail_at_the_commit(site, lambda: site.store.rm(key))
    gateway.s3.delete_bucket(Bucket="bucket")
    with refused("NoSuchBucket"):
        gateway.s3.delete_bucket(Bucket="bucket")
    assert list(site.direct().ls()) == []


def test_a_bucket_is_not_empty_while_a_silent_node_may_hold_an_object(gateway, site):
    site.proxy.fail(faults.reset, range(4), lambda r: r.writes and ".manifest" in r.name)
    with pytest.raises(UnavailableError):
        site.put("bucket/a", b"data")
    site.proxy.fail(faults.reset, nodes=[4])
    with refused("BucketNotEmpty"):
        gateway.s3.delete_bucket(Bucket="bucket")
    gateway.s3.delete_object(Bucket="bucket", Key="a")
    gateway.s3.delete_bucket(Bucket="bucket")
    assert list(site.direct().ls()) == []


def test_a_bucket_is_not_empty_once_an_upload_is_completed_beside_its_deletion(gateway, site):
    upload = site.direct().begin_upload("bucket/a")
    parts = [upload.put_part(1, BytesIO(b"data"))]
    site.proxy.fail(gate := faults.Gate(), when=lambda r: r.name.startswith("uploads/"))
    with ThreadPoolExecutor() as pool:
        deletion = pool.submit(gateway.s3.delete_bucket, Bucket="bucket")
        gate.wait()
        upload.complete(parts)
        gate.open()
    with refused("BucketNotEmpty"):
        deletion.result()


def test_a_known_bucket_is_checked_on_a_few_nodes_and_its_loss_is_seen(new_gateway, site):
    gateway = new_gateway(constants={"_api.catalog._TRUSTED_SECONDS": 0})
    gateway.put("a", b"data")
    site.proxy.clear()
    gateway.put("a", b"data")
    own_key = site.manifest("bucket/").rpartition("/")[0] + "/"
    assert sum(r.method == "LIST" and r.name == own_key for r in site.proxy.requests) == 3
    site.store.rm("bucket/")
    gateway.put("a", b"data")
    assert [info.key for info in site.store.ls()] == ["bucket/", "bucket/a"]
    site.store.rm_folder("bucket")
    with refused("NoSuchBucket"):
        gateway.put("a", b"data")
