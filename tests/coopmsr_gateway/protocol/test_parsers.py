"""Whatever arrives, a parser gives the right value or an S3 error."""

import base64
import zlib
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopmsr_gateway._protocol import metadata, xml
from coopmsr_gateway._protocol.conditions import CONDITIONS, copied_range, is_modified, wanted_range
from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._protocol.payload import Payload
from coopmsr_gateway._protocol.request import parse_request
from tests.coopmsr_gateway.protocol.test_signature import seeded

CHUNKS = st.lists(st.binary(min_size=1, max_size=300) | st.just(b"\r\n0\r\n"), max_size=4)
TRAILED = {
    "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
    "x-amz-trailer": "x-amz-checksum-crc32",
}


def frame(chunks):
    crc = base64.b64encode(zlib.crc32(b"".join(chunks)).to_bytes(4, "big"))
    framed = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    return framed + b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % crc


def unframe(data, body):
    cuts = sorted({0, len(body), *data.draw(st.lists(st.integers(0, len(body))))})
    pieces = (body[start:end] for start, end in pairwise(cuts))
    return b"".join(Payload(TRAILED, None, pieces).verified(10_000, "EntityTooLarge", {}))


def mangled(data, text, insertions):
    at = data.draw(st.integers(0, len(text)))
    return text[:at] + data.draw(insertions) + text[at + data.draw(st.sampled_from([0, 1, 9999])) :]


@seeded
@given(st.data(), CHUNKS)
def test_chunks_however_they_arrive_and_however_they_are_mangled(data, chunks):
    assert unframe(data, frame(chunks)) == b"".join(chunks)
    with suppress(S3Error):
        assert unframe(data, mangled(data, frame(chunks), st.binary(max_size=3))) == b"".join(
            chunks
        )


def test_a_line_without_end_is_refused_at_once():
    pieces = iter([b"1" * 100] * 10)
    with pytest.raises(S3Error, match="framing"):
        list(Payload(TRAILED, None, pieces).verified(10, "EntityTooLarge", {}))
    assert len(list(pieces)) == 7


@seeded
@given(st.data(), st.text())
def test_text_survives_xml_or_is_visibly_replaced(data, text):
    written = xml.write("Delete", [("Key", text)])
    read = xml.texts(xml.read(written, "Delete"))["Key"]
    assert all(
        a == b or (b == "\ufffd" and not a.isprintable()) for a, b in zip(text, read, strict=True)
    )
    with suppress(S3Error):
        assert xml.read(xml.write("Delete", [("Key", xml.Exact(text))]), "Delete")[0].text == (
            text or None
        )
    with suppress(S3Error):
        xml.texts(xml.read(mangled(data, written, st.binary(max_size=3)), "Delete"))


def test_the_longest_list_of_parts_is_read_whatever_its_prefix():
    part = b"<s:Part><s:PartNumber>1</s:PartNumber><s:ETag>&quot;e&quot;</s:ETag></s:Part>\n"
    tree = xml.read(b'<s:List xmlns:s="s3">%s</s:List>' % (part * 10_000), "List")
    fields = [xml.texts(element) for element in tree.findall("Part")]
    assert fields == [{"PartNumber": "1", "ETag": '"e"'}] * 10_000


@seeded
@given(st.text("0123456789-,= ²", max_size=6), st.integers(0, 100))
def test_a_range_lies_within_the_object(text, size):
    with suppress(S3Error):
        if span := wanted_range({"range": f"bytes={text}"}, size, "etag", 0):
            assert 0 <= span[0] < sum(span) <= size
    with suppress(S3Error):
        offset, length = copied_range(f"bytes={text}", size)
        assert (offset, offset + length - 1) == tuple(map(int, text.split("-")))
        assert offset + length <= size


@seeded
@given(st.data(), st.sampled_from(CONDITIONS))
def test_any_condition_gives_a_verdict(data, name):
    value = mangled(data, "Wed, 21 Oct 2015 07:28:00 +0100", st.text("9 -:,a", max_size=12))
    with suppress(S3Error):
        assert is_modified({name: value}, "etag", 1 << 30) in (True, False)


@seeded
@given(st.text("/?&=%+0fé\udcff"), st.binary(max_size=4), st.binary())
def test_any_request_gives_safe_headers_or_an_error(target, name, value):
    with suppress(S3Error):
        request = parse_request("PUT", f"/{target}", [(b"x-amz-meta-" + name, value)])
        assert request.path.encode().startswith(b"/")
        for pair in metadata.to_headers(metadata.from_headers(request.headers)).items():
            assert not set(b"\r\n\0") & set(": ".join(pair).encode())


@seeded
@given(st.text(max_size=50).filter(lambda text: "=?" not in text))
def test_any_text_survives_as_metadata(text):
    headers = metadata.to_headers({"x-amz-meta-a": text})
    assert headers["x-amz-meta-a"].isascii()
    assert metadata.from_headers(headers) == {"x-amz-meta-a": text}


def test_metadata_that_is_not_utf8_is_latin_1():
    request = parse_request("PUT", "/", [(b"x-amz-meta-a", b"caf\xe9")])
    assert metadata.from_headers(request.headers) == {"x-amz-meta-a": "café"}
