"""Buckets and their listings."""

import random

import pytest

from tests.coopmsr_gateway.gateway import refused


def test_buckets(gateway, site):
    s3 = gateway.s3
    for key in ("by-hand/a", "Not_A_Bucket/a", "loose"):
        site.put(key, b"text")
    for _ in range(2):
        gateway.client("eu-west-2").create_bucket(
            Bucket="new", CreateBucketConfiguration={"LocationConstraint": "eu-west-2"}
        )
    pages = s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 2})
    assert list(pages.search("Buckets[].Name")) == ["bucket", "by-hand", "new"]
    assert s3.get_bucket_location(Bucket="new")["LocationConstraint"] is None
    assert s3.list_objects_v2(Bucket="new")["KeyCount"] == 0
    assert s3.get_object(Bucket="by-hand", Key="a")["Body"].read() == b"text"
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket="by-hand")
    s3.delete_object(Bucket="by-hand", Key="a")
    s3.create_multipart_upload(Bucket="by-hand", Key="a")
    s3.delete_bucket(Bucket="by-hand")
    assert list(site.store.uploads()) == []
    with refused("404"):
        s3.head_bucket(Bucket="by-hand")
    for operation in (s3.delete_bucket, s3.list_objects):
        with refused("NoSuchBucket"):
            operation(Bucket="by-hand")
    for name in ("ab", "UPPER", "a..b", "10.0.0.1", "x" * 64):
        assert gateway.send("PUT", f"/{name}").code == "InvalidBucketName"


def test_random_listings_match_a_plain_reckoning(gateway, site):
    rng = random.Random(1)
    keys = {"".join(rng.choices("ab/ +é", k=rng.randint(1, 4))) for _ in range(40)}
    keys |= {f"a/{number}" for number in range(40)} | {"a/\U0010ffff\U0010ffff"}
    site.put_empty_objects([*(f"bucket/{key}" for key in keys), "bucket0/a", "bucket.x/a"])
    for _ in range(24):
        prefix, after = rng.choice(["", "", "a", "a/", " "]), rng.choice(["", "", "a/", "a/2", "b"])
        delimiter, size = rng.choice(["/", "/", "", "b", "/a"]), rng.choice([2, 7, 1000])
        expected = set()
        for key in (key for key in keys if key.startswith(prefix)):
            head, found, _ = key[len(prefix) :].partition(delimiter or "\0")
            expected.add(prefix + head + found)
        operation, start = rng.choice(
            [("list_objects", "Marker"), ("list_objects_v2", "StartAfter")]
        )
        asked = {"Prefix": prefix, "Delimiter": delimiter, "MaxKeys": size, start: after}
        listed = []
        for page in gateway.s3.get_paginator(operation).paginate(Bucket="bucket", **asked):
            names = [item["Key"] for item in page.get("Contents", ())]
            names += [item["Prefix"] for item in page.get("CommonPrefixes", ())]
            assert len(names) == size or not page["IsTruncated"]
            listed += sorted(names)
        assert listed == sorted(name for name in expected if name > after), asked
    for query in ("max-keys=x", "max-keys=-1", "encoding-type=x", "continuation-token=%21"):
        assert gateway.send("GET", f"/bucket?list-type=2&{query}").code == "InvalidArgument"
    assert not gateway.s3.list_objects(Bucket="bucket", MaxKeys=0)["IsTruncated"]


@pytest.mark.s3
def test_a_page_costs_the_same_in_a_larger_bucket(gateway, site):
    def cost():
        site.proxy.clear()
        gateway.s3.list_objects_v2(Bucket="bucket", MaxKeys=20, Delimiter="/")
        gateway.s3.list_objects_v2(Bucket="bucket", MaxKeys=20, StartAfter="big/010")
        assert not any(".manifest" in request.name for request in site.proxy.requests)
        return site.proxy.bytes_sent

    site.put_empty_objects(["bucket/z", *(f"bucket/big/{number:03}" for number in range(70))])
    smaller = cost()
    site.put_empty_objects(f"bucket/big/{number:03}" for number in range(70, 140))
    assert cost() < 1.05 * smaller
