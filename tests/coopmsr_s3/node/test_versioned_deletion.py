"""Deleting frees the space on Google too, and when a server is slow to say that it has versions."""

import pytest

from coopmsr_s3._errors import NodeFailure
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3

INTEROP = "x-amz-interop-list-objects-format"


@pytest.fixture
def site(new_site):
    site = new_site(k=2, m=1, construction="rs", bucket="versioned", network={"attempts": 1})
    settings = {"Status": "Enabled"}
    site.client.put_bucket_versioning(Bucket=site.bucket, VersioningConfiguration=settings)
    for content in (b"old", b"new"):
        site.write(0, "name", content)
    return site


def versions_left(site):
    found = site.client.list_object_versions(Bucket=site.bucket, Prefix=site.root)
    return len(found.get("Versions", []) + found.get("DeleteMarkers", []))


def as_google(exchange):
    """It lists generations unless asked for S3's form, and tells of no delete marker."""
    status, headers, body = exchange.forward()
    headers = exchange.headers
    if headers.get(INTEROP) != "enabled" or INTEROP not in headers["Authorization"]:
        body = body.replace(b"VersionId", b"Generation")
    headers = {name: text for name, text in headers.items() if "delete-marker" not in name.lower()}
    exchange.answer(status, headers, body)


@pytest.mark.parametrize(
    "settings",
    [as_google, faults.error(403, "AccessDenied"), faults.error(200, "InternalError")],
    ids=["told", "forbidden", "failing"],
)
def test_every_generation_is_deleted(site, settings):
    site.proxy.rule = lambda request: settings if "?versioning" in request.target else as_google
    site.store._nodes[0].delete("name")
    assert versions_left(site) == 0


def test_an_outage_does_not_pass_for_a_bucket_without_versions(site):
    node = site.store._nodes[0]
    site.proxy.fail(faults.error(503, "ServiceUnavailable"))
    with pytest.raises(NodeFailure):
        node.delete("name")
    site.proxy.fail(as_google)
    node.delete("name")
    assert versions_left(site) == 0


def test_a_server_that_knows_nothing_of_versions_is_soon_not_asked(new_site):
    site = new_site(k=2, m=1, construction="rs")
    site.proxy.fail(faults.error(501, "NotImplemented"), when=lambda r: r.method != "DELETE")
    for _ in range(5):
        site.write(0, "name", b"")
        site.proxy.requests.clear()
        site.store._nodes[0].delete("name")
        assert site.names(0) == []
    assert [request.method for request in site.proxy.requests] == ["DELETE"]
