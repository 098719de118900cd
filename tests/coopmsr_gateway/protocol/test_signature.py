"""Signatures against botocore's, and against the figures in Amazon's S3 API reference."""

import time
from urllib.parse import quote

import pytest
from botocore.auth import S3SigV4Auth, S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from hypothesis import given, settings
from hypothesis import strategies as st

from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._protocol.payload import Payload
from coopmsr_gateway._protocol.request import parse_request
from coopmsr_gateway._protocol.signature import Keys, Signer, authenticate

KEYS = Keys("access", "secret")
CREDENTIALS = Credentials("access", "secret")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def signed(target, *, presigned, headers=()):
    request = AWSRequest("GET", f"http://host{target}", dict(headers))
    kind = S3SigV4QueryAuth if presigned else S3SigV4Auth
    kind(CREDENTIALS, "s3", "any-region").add_auth(request)
    return request.url, {"Host": "host", **request.headers}


def check(url, headers, later=0):
    fields = [(name.encode(), value.encode()) for name, value in headers.items()]
    authenticate(parse_request("GET", url, fields), KEYS, time.time() + later)


@seeded
@given(st.text(), st.text(), st.text("ab é,"), st.booleans())
def test_what_botocore_signs_is_accepted_and_nothing_else(key, value, header, presigned):
    target = f"/bucket/{quote(key)}?prefix={quote(value, safe='')}&uploads"
    url, headers = signed(target, presigned=presigned, headers={"x-amz-meta-a": header})
    check(url, headers)
    for forged in (url.replace("/bucket/", "/bucket/x"), url.replace("prefix=", "prefix=x")):
        with pytest.raises(S3Error, match="signature is wrong"):
            check(forged, headers)
    with pytest.raises(S3Error, match="signature is wrong"):
        check(url, {**headers, "x-amz-meta-a": header + "x"})


@seeded
@given(st.data(), st.booleans())
def test_a_mangled_request_gets_an_s3_error_or_means_the_same(data, presigned):
    url, headers = signed("/bucket/key", presigned=presigned)
    fields = {"url": url, **headers}
    name = data.draw(st.sampled_from(sorted(fields)))
    at, text = data.draw(st.integers(0, len(fields[name]))), fields[name]
    fields[name] = (
        text[:at] + data.draw(st.text(max_size=3)) + text[at + data.draw(st.integers(0, 3)) :]
    )
    url = fields.pop("url")
    try:
        check(url, fields)
    except S3Error as error:
        assert error.status in (400, 403, 501)
    else:
        assert parse_request("GET", url, []).path == "/bucket/key"


@pytest.mark.parametrize(
    ("presigned", "right", "wrong", "complaint"),
    [
        (False, 800, 1000, "clocks differ"),
        (False, -800, -1000, "clocks differ"),
        (True, 3500, 3700, "expired"),
        (True, -800, -1000, "not valid yet"),
    ],
)
def test_time(presigned, right, wrong, complaint):
    request = signed("/", presigned=presigned)
    check(*request, later=right)
    with pytest.raises(S3Error, match=complaint):
        check(*request, later=wrong)


SIGNATURES = {
    "": [
        "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
        "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ],
    "-TRAILER": [
        "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
        "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435",
    ],
}


@pytest.mark.parametrize("mode", SIGNATURES)
def test_signed_chunks_and_trailers(mode):
    seed, *signatures = SIGNATURES[mode]
    headers = {"x-amz-content-sha256": f"STREAMING-AWS4-HMAC-SHA256-PAYLOAD{mode}"}
    chunks = [
        f"{size:x};chunk-signature={signature}\r\n" + ("a" * size + "\r\n") * bool(size)
        for size, signature in zip((65536, 1024, 0), signatures, strict=False)
    ]
    if mode:
        headers["x-amz-trailer"] = "x-amz-checksum-crc32c"
        chunks.append(
            f"x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:{signatures[3]}\r\n"
        )

    def read(body):
        secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
        signer = Signer(secret, "20130524T000000Z", "20130524/us-east-1/s3/aws4_request")
        signer._previous = seed
        return b"".join(
            Payload(headers, signer, iter([body.encode()])).verified(1 << 20, "EntityTooLarge", {})
        )

    body = "".join(chunks) + "\r\n"
    assert read(body) == b"a" * 66560
    forgeries = [
        body.replace("aaaa", "aaab", 1),
        "".join(chunks[:1] + chunks[2:]),
        "".join(chunks[:-1]),
    ]
    forgeries += [body.replace(signature, "0" * 64) for signature in signatures]
    for forged in forgeries:
        with pytest.raises(S3Error):
            read(forged)
