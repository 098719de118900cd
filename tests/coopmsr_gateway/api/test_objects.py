"""Objects: metadata, ranges, conditions, copies and deletion."""

from datetime import timedelta
from hashlib import md5
from io import BytesIO

from tests.coopmsr_gateway.gateway import refused
from tests.coopmsr_s3.site import content

DATA = content(1000)
STANDARD = {
    "CacheControl": "max-age=5",
    "ContentDisposition": 'attachment; filename="a  b"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "cy",
    "ContentType": "text/x",
    "Metadata": {"snake_case": "<&>", "empty": ""},
}


def test_headers_come_back_and_copies_keep_or_replace_them(gateway):
    def copy(key, **options):
        source = {"Bucket": "bucket", "Key": "a é?+"}
        return gateway.s3.copy_object(Bucket="bucket", Key=key, CopySource=source, **options)

    etag = gateway.put("a é?+", DATA, **STANDARD)["ETag"]
    assert copy("b", CopySourceIfMatch=etag)["CopyObjectResult"]["ETag"] == etag
    assert STANDARD.items() <= gateway.head("b").items()
    assert gateway.head("b", ResponseContentType="a/b")["ContentType"] == "a/b"
    with refused("PreconditionFailed"):
        copy("b", CopySourceIfNoneMatch=etag)
    with refused("InvalidRequest"):
        copy("a é?+")
    copy("a é?+", MetadataDirective="REPLACE", Metadata={"new": "1"})
    head = gateway.head("a é?+")
    assert (head["Metadata"], head["ContentType"]) == ({"new": "1"}, "binary/octet-stream")
    assert gateway.get("a é?+") == gateway.get("b") == DATA
    assert gateway.s3.get_object_tagging(Bucket="bucket", Key="b")["TagSet"] == []


def test_a_plus_in_the_source_of_a_copy_is_a_space(gateway):
    gateway.put("a b", b"space")
    gateway.put("a+b", b"plus")
    upload = gateway.s3.create_multipart_upload(Bucket="bucket", Key="c")["UploadId"]
    for source, data in [("a+b", b"space"), ("a%20b", b"space"), ("a%2Bb", b"plus")]:
        for target in ("/bucket/c", f"/bucket/c?partNumber=1&uploadId={upload}"):
            answer = gateway.send("PUT", target, headers={"x-amz-copy-source": f"bucket/{source}"})
            assert md5(data).hexdigest().encode() in answer.body
        assert gateway.get("c") == data


def test_ranges_and_conditions(gateway):
    etag, modified = gateway.put("a", DATA)["ETag"], gateway.head("a")["LastModified"]
    spans = {"0-0": DATA[:1], "990-": DATA[990:], "-7": DATA[-7:], "5-9999": DATA[5:], "9-1": DATA}
    for span, expected in spans.items():
        assert gateway.get("a", Range=f"bytes={span}") == expected
    head = gateway.head("a", Range="bytes=1-2")
    assert (head["ContentRange"], head["ContentLength"]) == ("bytes 1-2/1000", 2)
    before = modified - timedelta(seconds=1)
    assert gateway.get("a", IfMatch=etag, IfUnmodifiedSince=before, IfModifiedSince=before) == DATA
    assert (
        gateway.send("GET", "/bucket/a", headers={"Range": "bytes=0-0", "If-Range": '"x"'}).body
        == DATA
    )
    for code, options in [
        ("InvalidRange", {"Range": "bytes=1000-"}),
        ("PreconditionFailed", {"IfMatch": '"other"'}),
        ("PreconditionFailed", {"IfUnmodifiedSince": before}),
        ("304", {"IfNoneMatch": etag}),
        ("304", {"IfModifiedSince": modified}),
    ]:
        with refused(code):
            gateway.get("a", **options)


def test_keys_and_metadata_stay_text(gateway, site):
    keys = ["../x", "a//b", "/", "dir/", "<a>&amp;", "line\r\nbreak", " ", "%2F", "x" * 505]
    for key in keys:
        gateway.put(key, key.encode())
        assert gateway.get(key) == site.get(f"bucket/{key}") == key.encode()
    gateway.put("\x1b[2J")
    assert [o["Key"] for o in gateway.s3.list_objects(Bucket="bucket")["Contents"]][1:] == sorted(
        keys
    )
    assert b"<Key>&#x1b;[2J</Key>" in gateway.send("GET", "/bucket").body
    assert all(line.isprintable() and line[:2] == "20" for line in gateway.log.split("\n")[:-1])
    deletion = {"Objects": [{"Key": key} for key in [*keys, "never there", "x" * 506]]}
    result = gateway.s3.delete_objects(Bucket="bucket", Delete=deletion)
    assert [item["Key"] for item in result["Deleted"]] == [*keys, "never there"]
    assert [item["Code"] for item in result["Errors"]] == ["KeyTooLongError"]
    assert site.listing() == ["bucket/", "bucket/\x1b[2J"]

    hostile = {"x-amz-meta-a": "1\r\nSet-Cookie: x", "x-amz-meta-b\n": "", "content-length": "9"}
    site.store.put(BytesIO(b"x"), "bucket/a", metadata=hostile | {"x-amz-checksum-sha1": "\n"})
    answer = gateway.send("GET", "/bucket/a", headers={"x-amz-checksum-mode": "ENABLED"})
    assert (answer.body, answer.headers["Set-Cookie"]) == (b"x", None)
    assert answer.headers["x-amz-meta-a"].startswith("=?UTF-8?B?")


def test_metadata_beyond_ascii_is_stored_as_text_and_returned_in_encoded_words(gateway, site):
    acute = "=?UTF-8?B?w6k=?="
    twice = "=?UTF-8?Q?=3D=3FUTF-8=3FB=3Fw6k=3D=3F=3D?="
    cases = [  # What is sent, stored and returned.
        (acute, "é", acute),
        ("=?iso-8859-1?q?=E9?=", "é", acute),
        ("=?utf-8?Q?a_?= =?UTF-8?B?w6k=?= b", "a é b", "=?UTF-8?B?YSDDqSBi?="),
        ("=?UTF-8?Q?plain?=", "plain", "plain"),
        ("=?UTF-8?Q?_a?=", " a", "=?UTF-8?B?IGE=?="),
        *([kept] * 3 for kept in ("=?UTF-8?B?/w==?=", "=?UTF-8?Q?=zz?=", "=?x?Q?a?=", twice)),
    ]
    sent, stored, returned = (
        {str(n): v for n, v in enumerate(c)} for c in zip(*cases, strict=True)
    )
    gateway.put("a", Metadata=sent)
    assert {n: site.store.stat("bucket/a").metadata[f"x-amz-meta-{n}"] for n in sent} == stored
    gateway.s3.copy_object(Bucket="bucket", Key="b", CopySource="bucket/a")
    assert gateway.head("a")["Metadata"] == gateway.head("b")["Metadata"] == returned

    raw = {"x-amz-meta-a": "é", "Content-Disposition": "inline; filename=é"}
    in_utf8 = {name: v.encode() for name, v in gateway.sign("PUT", "/bucket/raw", b"", raw).items()}
    gateway.send("PUT", "/bucket/raw", b"", in_utf8, signed=False)
    gateway.send("PUT", gateway.presign("PUT", "/bucket/url?x-amz-meta-a=%C3%A9"), signed=False)
    site.store.put(BytesIO(), "bucket/stored", metadata={"x-amz-meta-a": "é"})
    for key in ("raw", "url", "stored"):
        assert gateway.s3.get_object(Bucket="bucket", Key=key)["Metadata"] == {"a": acute}
    assert gateway.head("raw")["ContentDisposition"].encode("latin-1").decode().endswith("=é")


def test_what_is_absent_or_too_large(gateway):
    with refused("NoSuchKey"):
        gateway.get("a")
    assert gateway.send("DELETE", "/bucket/a").status == 204
    for method in ("GET", "PUT", "DELETE"):
        assert gateway.send(method, "/missing/a").code == "NoSuchBucket"
    with refused("KeyTooLongError"):
        gateway.put("é" * 253)
    with refused("MetadataTooLarge"):
        gateway.put("a", Metadata={"a": "x" * 2048})
    huge = {"Content-Length": str(6 << 30)}
    assert gateway.send("PUT", "/bucket/a", headers=huge).code == "EntityTooLarge"
    assert gateway.send("POST", "/bucket?delete", headers=huge).code == "MaxMessageLengthExceeded"
    assert gateway.send("GET", "/bucket/%ff").code == "InvalidURI"
