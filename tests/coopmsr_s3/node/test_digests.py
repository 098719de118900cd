"""A CRC takes the place of Content-MD5 only where the server has refused a wrong one."""

import pytest

from coopmsr_s3._node.s3 import uploading
from coopmsr_s3._node.s3.digests import CRC, MD5
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

DATA = content(40_000)


@pytest.fixture
def site(new_site, monkeypatch):
    monkeypatch.setattr(uploading, "LARGE", 10_000)
    return new_site(k=2, m=2, network={"attempts": 1})


def digests_of_a_put(site, data=DATA):
    """Of each upload to one node."""
    site.store.init()
    site.proxy.requests.clear()
    assert not site.put("file", data).degraded
    assert site.get("file") == data
    uploads = [r for r in site.proxy.writes if r.node == 0]
    return ["+".join(n for n, h in (("md5", MD5), ("crc", CRC)) if h in r.headers) for r in uploads]


@pytest.mark.parametrize(
    "_", [pytest.param(name, marks=pytest.mark.s3(name)) for name in ("minio", "garage")]
)
def test_a_server_that_verifies_a_crc_gets_one(site, _):
    def damage(exchange):
        exchange.body = bytes([exchange.body[0] ^ 1]) + exchange.body[1:]
        faults.relay(exchange)

    assert digests_of_a_put(site, b"small") == ["md5", "md5"]
    assert digests_of_a_put(site) == ["md5", "md5+crc", "md5+crc"]
    assert digests_of_a_put(site) == ["crc", "md5"]
    site.proxy.fail(damage, when=lambda request: CRC in request.headers)
    assert digests_of_a_put(site) == ["crc", "md5", "md5"]
    assert site.store.check(deep=True).health == "healthy"


@pytest.mark.s3
def test_a_server_that_ignores_a_crc_gets_md5_and_keeps_no_wrong_crc(site):
    def ignore_it(exchange):
        """As SeaweedFS does. To repeat the header shows nothing."""
        crc = {CRC: exchange.headers[CRC]}
        status, headers, body = exchange.forward()
        exchange.answer(status, headers | crc, body)

    site.proxy.fail(ignore_it, when=lambda request: CRC in request.headers)
    assert digests_of_a_put(site) == ["md5", "md5+crc", "md5"]
    assert digests_of_a_put(site) == ["md5", "md5"]


@pytest.mark.s3("minio")
@pytest.mark.parametrize(
    "fault",
    [faults.error(501, "NotImplemented"), faults.error(400, "BadDigest"), faults.reset],
    ids=["unknown", "always wrong", "dropped"],
)
def test_a_server_that_takes_no_crc_loses_no_write(site, fault):
    site.proxy.fail(fault, when=lambda request: CRC in request.headers)
    assert [digests_of_a_put(site)[0] for _ in range(3)] == ["md5"] * 3
    assert digests_of_a_put(site) == ["md5", "md5"]


@pytest.mark.s3("minio")
def test_a_server_that_stops_confirming_its_crc_gets_md5_again(site):
    def unconfirmed(exchange):
        status, headers, body = exchange.forward()
        exchange.answer(status, {n: v for n, v in headers.items() if n.lower() != CRC}, body)

    digests_of_a_put(site)
    site.proxy.fail(unconfirmed)
    assert digests_of_a_put(site) == ["crc", "md5", "md5"]
    assert digests_of_a_put(site) == ["md5", "md5"]


@pytest.mark.s3("minio")
def test_object_lock_takes_a_crc_and_keeps_nothing_of_the_probe(new_site, monkeypatch):
    monkeypatch.setattr(uploading, "LARGE", 10_000)
    site = new_site(k=2, m=2, bucket="locked", bucket_options={"ObjectLockEnabledForBucket": True})
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
    site.client.put_object_lock_configuration(
        Bucket=site.bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    digests_of_a_put(site)
    assert digests_of_a_put(site) == ["crc", "md5"]
    found = site.client.list_object_versions(Bucket=site.bucket, Prefix=site.prefix(0))
    assert len(found["Versions"]) == len(site.names(0)) == 7  # Three start it, and two each put.
