"""ETags, metadata, and listings that start midway."""

import hashlib
from io import BytesIO

import pytest

from coopmsr_s3 import ArgumentError, DigestError
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import MAX_NODE_PREFIX, parse_name
from tests.coopmsr_s3.site import content


@pytest.mark.s3
@pytest.mark.parametrize("size", [0, 100, 2 << 20, (5 << 20) + 3])
def test_the_md5_is_checked_and_listed(new_site, size):
    site, data = new_site(stripe_size="2MiB"), content(size)
    md5 = hashlib.md5(data).hexdigest()
    assert site.store.put(BytesIO(data), "a", md5=md5, metadata={"é": "\n"}).etag == md5
    with pytest.raises(DigestError):
        site.store.put(BytesIO(data[1:] + b"!"), "a", md5=md5)
    site.proxy.clear()
    assert [info.etag for info in site.store.ls()] == [md5]
    assert not any(".manifest" in request.name for request in site.proxy.requests)
    assert (site.store.stat("a").metadata, site.get("a")) == ({"é": "\n"}, data)


@pytest.mark.s3
@pytest.mark.parametrize("metadata", [{"a": 1}, {"a": "\ud800"}, {"a": "x" * 20_000}])
def test_bad_metadata_is_refused_before_any_write(site, metadata):
    with pytest.raises(ArgumentError, match="metadata"):
        site.store.put(BytesIO(b"x"), "a", metadata=metadata)
    assert not site.proxy.writes


@pytest.mark.s3
@pytest.mark.parametrize(("digits", "modified"), [(32, None), (34, 10**11 - 1)])
def test_every_name_fits_s3_and_a_file_system(site, digits, modified):
    largest = {"size": 4 << 50, "etag": "f" * 32 + "-10000", "modified": modified}
    for length in range(1, 513):
        name = Manifest.model_construct(key="k" * length, version="1" * digits, **largest).name
        assert len(str(name)) + MAX_NODE_PREFIX <= 1024
        assert max(map(len, str(name).split("/"))) <= 255
        assert parse_name(str(name)) == name
    etag = site.put("k" * 512, b"x").etag
    assert [info.etag for info in site.store.ls()] == [etag]
    assert list(site.store.ls()) == [site.store.stat("k" * 512)]


@pytest.mark.s3
@pytest.mark.parametrize("kind", ["site", "rclone_site"])
def test_a_listing_starts_after_any_text(kind, request):
    site = request.getfixturevalue(kind)
    keys = sorted(["a", "a/", "a/b", "ab", "b", "é", "x" * 100, "x" * 101, *map(str, range(12))])
    site.put_empty_objects(reversed(keys))
    for prefix in ("", "a", "x" * 100):
        for after in ("", "5", "a", "a/", "aa", "x" * 100, "x" * 900, "z", "\U0010ffff"):
            found = [info.key for info in site.store.ls(prefix, after=after, expected=1)]
            assert found == [key for key in keys if key.startswith(prefix) and key > after]
