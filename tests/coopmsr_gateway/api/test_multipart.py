"""Multipart uploads, across gateways."""

import base64
import zlib

import pytest

from tests.coopmsr_gateway.gateway import refused
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

A, B = content(5 << 20), content(100)


def begin(gateway, key="a", **options):
    upload = gateway.s3.create_multipart_upload(Bucket="bucket", Key=key, **options)["UploadId"]
    return {"Bucket": "bucket", "Key": key, "UploadId": upload}


def send(gateway, upload, number, data):
    etag = gateway.s3.upload_part(**upload, PartNumber=number, Body=data)["ETag"]
    return {"PartNumber": number, "ETag": etag}


def complete(gateway, upload, *parts, **options):
    listed = {"Parts": parts}
    return gateway.s3.complete_multipart_upload(**upload, MultipartUpload=listed, **options)


def test_an_upload_survives_a_kill_and_gc(new_gateway, site):
    first = new_gateway()
    first.put("source", A + B)
    upload = begin(first, Metadata={"a": "b"})
    stale, last = send(first, upload, 7, b"replaced"), send(first, upload, 7, B)
    first.process.kill()
    site.store.gc(keep_replaced=0, abandon_after=0)

    gateway = new_gateway()
    span = {"CopySource": "bucket/source", "CopySourceRange": f"bytes=0-{len(A) - 1}"}
    etag = gateway.s3.upload_part_copy(**upload, PartNumber=2, **span)["CopyPartResult"]["ETag"]
    head, extra = {"PartNumber": 2, "ETag": etag}, send(gateway, upload, 10_000, b"")
    pages = gateway.s3.get_paginator("list_parts").paginate(**upload, MaxParts=1)
    assert list(pages.search("Parts[].Size")) == [len(A), len(B), 0]
    for code, parts in [
        ("InvalidPart", [head, stale]),
        ("InvalidPart", [{**head, "PartNumber": 1}]),
        ("InvalidPart", [{**last, "ChecksumCRC32": "AAAAAA=="}]),
        ("InvalidPartOrder", [last, head]),
        ("EntityTooSmall", [last, extra]),
        ("MalformedXML", []),
    ]:
        with refused(code):
            complete(gateway, upload, *parts)
    etags = {complete(gateway, upload, head, last)["ETag"] for _ in range(2)}  # As in a retry.
    with refused("NoSuchUpload"):
        complete(gateway, upload, head)
    site.store.gc(keep_replaced=0, keep_uploads=0)
    assert (gateway.get("a"), gateway.head("a")["Metadata"]) == (A + B, {"a": "b"})
    listed = gateway.s3.list_objects(Bucket="bucket")["Contents"][0]
    assert etags == {gateway.head("a")["ETag"]} == {listed["ETag"]}


def test_a_part_that_has_lost_its_shards_is_invalid_and_the_old_object_stays(gateway, site):
    gateway.put("a", b"old")
    upload, before = begin(gateway), site.snapshot()
    part = send(gateway, upload, 1, A)
    for node, stored in site.snapshot(0, 1, 2).items():
        site.delete(node, max(stored.keys() - before[node].keys(), key=lambda n: len(stored[n])))
    with refused("InvalidPart") as caught:
        complete(gateway, upload, part)
    assert caught.value.response["ResponseMetadata"]["HTTPStatusCode"] == 400
    assert gateway.get("a") == b"old"
    complete(gateway, upload, send(gateway, upload, 1, B))
    assert gateway.get("a") == B


def test_the_checksum_of_the_whole_is_verified(gateway):
    upload = begin(gateway, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    parts = send(gateway, upload, 1, A), send(gateway, upload, 2, B)
    with refused("BadDigest"):
        complete(gateway, upload, *parts, ChecksumCRC32="AAAAAA==")
    right = base64.b64encode(zlib.crc32(A + B).to_bytes(4, "big")).decode()
    complete(gateway, upload, *parts, ChecksumCRC32=right, MpuObjectSize=len(A + B))
    assert gateway.head("a", ChecksumMode="ENABLED")["ChecksumCRC32"] == right


def test_uploads_are_listed_and_aborted(gateway):
    uploads = [begin(gateway, key) for key in ("a", "a", "b/1", "b/2", "c")]
    pages = gateway.s3.get_paginator("list_multipart_uploads")
    listed = pages.paginate(Bucket="bucket", MaxUploads=1).search("Uploads[].[Key, UploadId]")
    assert list(listed) == sorted([upload["Key"], upload["UploadId"]] for upload in uploads)
    gateway.s3.abort_multipart_upload(**uploads[0])
    page = gateway.s3.list_multipart_uploads(Bucket="bucket", Delimiter="/")
    assert [item["Key"] for item in page["Uploads"]] == ["a", "c"]
    assert page["CommonPrefixes"] == [{"Prefix": "b/"}]
    for gone in (uploads[0], {**uploads[1], "Key": "c"}, {**uploads[1], "UploadId": "../x"}):
        with refused("NoSuchUpload"):
            send(gateway, gone, 1, B)
        with refused("NoSuchUpload"):
            complete(gateway, gone, {"PartNumber": 1, "ETag": "x"})
        with refused("NoSuchUpload"):
            gateway.s3.abort_multipart_upload(**gone)
    with refused("InvalidArgument"):
        send(gateway, uploads[1], 10_001, B)


@pytest.mark.s3
def test_a_completion_that_failed_does_not_pass_for_done_once_the_upload_is_gone(gateway, site):
    part = send(gateway, upload := begin(gateway), 1, B)
    site.proxy.fail(faults.error(507), range(1, 5), lambda r: r.writes and ".manifest" in r.name)
    with refused("ServiceUnavailable"):
        complete(gateway, upload, part)
    site.proxy.clear()
    site.store.gc(keep_uploads=0)
    with refused("NoSuchUpload"):
        complete(gateway, upload, part)


@pytest.mark.s3
def test_a_completion_does_not_pass_for_done_on_the_word_of_one_with_other_parts(gateway, site):
    upload = begin(gateway)
    for body, nodes, name in [(b"first", None, ".closed"), (b"second", range(1, 5), ".manifest")]:
        part = send(gateway, upload, 1, body)
        site.proxy.fail(faults.error(403), nodes, lambda r, name=name: r.writes and name in r.name)
        with refused("ServiceUnavailable"):
            complete(gateway, upload, part)
        site.proxy.clear()
    site.store.gc()
    with refused("NoSuchUpload"):
        complete(gateway, upload, part)
