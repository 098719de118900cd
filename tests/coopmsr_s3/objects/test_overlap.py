"""A put reads, hashes and sends at once, and still in the order that the protocol needs."""

import gzip
import hashlib
import threading
import time
from functools import partial
from io import BytesIO

import pytest

from coopmsr_s3 import ArgumentError
from coopmsr_s3._node.folder.bucket import FolderBucket
from coopmsr_s3._objects import body
from coopmsr_s3._objects.sending import StripeBuffer
from tests.coopmsr_s3.site import content

STRIPE = 65536
DATA = content(3 * STRIPE + 100)
LONG = 60


class Watched(BytesIO):
    """Tells `before_read` of its position."""

    def __init__(self, data, before_read):
        super().__init__(data)
        self._before_read = before_read

    def read(self, size):
        self._before_read(self.tell())
        return super().read(min(size, 4096))


@pytest.fixture
def before_write(monkeypatch):
    """Takes a function that sees each bucket and path that is about to be written."""
    write = FolderBucket.write

    def install(action):
        def watched(bucket, path, data, watch):
            action(bucket, path)
            write(bucket, path, data, watch)

        monkeypatch.setattr(FolderBucket, "write", watched)

    return install


@pytest.mark.parametrize("is_part", [False, True])
def test_a_stripe_is_read_while_the_one_before_is_sent(site, before_write, is_part):
    has_read_on, begun = threading.Event(), set()

    def hold_the_first_stripe(_, path):
        assert not path.endswith(".stripe-0") or has_read_on.wait(LONG)
        begun.add(path.rpartition(".")[2])

    def before_read(position):
        if position > STRIPE:
            has_read_on.set()
        assert position < 2 * STRIPE or "stripe-0" in begun, "it holds more than two stripes"

    before_write(hold_the_first_stripe)
    source = Watched(DATA, before_read)
    if is_part:
        upload = site.store.begin_upload("file")
        upload.complete([upload.put_part(1, source)])
    else:
        told = []
        site.store.put(source, "file", progress=told.append)
        assert told == [STRIPE, STRIPE, STRIPE, 100]
    assert site.get("file") == DATA
    assert site.store.memory_to_put(len(DATA)) == 2 * site.store.memory_to_put(STRIPE)


def test_with_a_size_shards_go_out_before_their_stripe_has_arrived(site, before_write):
    has_sent = threading.Event()

    def before_read(position):
        assert position < STRIPE // 2 or has_sent.wait(LONG)

    before_write(lambda _, path: path.endswith(".stripe-0") and has_sent.set())
    site.store.put(Watched(DATA, before_read), "file", size=len(DATA))
    assert site.get("file") == DATA
    assert site.store.check(deep=True).health == "healthy"


@pytest.mark.parametrize("size", [0, 100, STRIPE - 1, STRIPE, 2 * STRIPE])
def test_a_size_must_be_right(site, size):
    site.store.put(BytesIO(DATA[:size]), "file", size=size)
    for actual in {max(0, size - 1), size + 1, len(DATA)} - {size}:
        with pytest.raises(ArgumentError, match=f"does not have {size:,} bytes"):
            site.store.put(BytesIO(bytes(actual)), "file", size=size)
    assert site.get("file") == DATA[:size]


@pytest.mark.parametrize("fails_at", [STRIPE // 2, STRIPE + 4096])
@pytest.mark.parametrize("is_part", [False, True])
def test_a_put_whose_source_fails_leaves_nothing(site, before_write, fails_at, is_part):
    has_returned, late = threading.Event(), []

    def fail(position):
        if position == fails_at:
            raise OSError("unplugged")

    upload = site.store.begin_upload("file")
    put = partial(upload.put_part, 1) if is_part else partial(site.store.put, key="file")
    before = [site.names(node) for node in range(site.n)]
    before_write(lambda *_: late.append(has_returned.wait(0.2)))
    with pytest.raises(OSError, match="unplugged"):
        put(Watched(DATA, fail), size=len(DATA))
    has_returned.set()
    assert late and not any(late)
    assert [site.names(node) for node in range(site.n)] == before


@pytest.mark.parametrize(("rate", "may_grow"), [(0, True), (0, False), (1e18, True)])
def test_a_put_takes_a_second_stripe_only_if_it_is_quick_and_may(site, monkeypatch, rate, may_grow):
    def reserve(size, wait):
        asked.append((size, wait))
        return wait or may_grow

    def buffer(*arguments):
        buffers.append(StripeBuffer(*arguments))
        return buffers[-1]

    asked, buffers, one = [], [], site.store.memory_to_put(STRIPE)
    monkeypatch.setattr(body, "QUICK_RATE", rate)
    monkeypatch.setattr(body, "StripeBuffer", buffer)
    site.store.put(BytesIO(DATA), "file", reserve=reserve)
    assert site.get("file") == DATA
    assert asked == [(one, True), (2 * one, False)][: 1 if rate else 2]
    assert len(buffers) == (2 if may_grow and not rate else 1)
    with pytest.raises(MemoryError):
        site.store.put(BytesIO(DATA), "file", reserve=lambda *_: False)


def test_a_late_upload_holds_up_only_the_stripe_that_needs_its_buffer(site, before_write):
    slow, next_has_begun = site.buckets()[0], threading.Event()

    def hold(bucket, path):
        if path.endswith(".stripe-2"):
            next_has_begun.set()
        if bucket is slow and path.endswith(".stripe-1"):
            assert next_has_begun.wait(LONG)
            time.sleep(0.2)  # In which a put that did not wait would refill the buffer.

    before_write(hold)
    site.put("file", content(5 * STRIPE))
    assert site.store.check(deep=True).health == "healthy"


def test_the_first_stripe_makes_its_folder_alone(site, before_write):
    slow, second_has_begun, overlapped = site.buckets()[0], threading.Event(), []

    def hold(bucket, path):
        if path.endswith(".stripe-1"):
            second_has_begun.set()
        if bucket is slow and path.endswith(".stripe-0"):
            overlapped.append(second_has_begun.wait(0.3))

    before_write(hold)
    site.put("file", DATA)
    assert overlapped == [False]


def test_the_md5_keeps_up_with_buffers_that_are_filled_again(new_site):
    site, data = new_site(stripe_size="3MiB"), content(1_000_003) * 13
    assert site.put("file", data).etag == hashlib.md5(data).hexdigest()


def test_what_counts_is_what_read_returns(site, tmp_path):
    class Upper(BytesIO):
        def read(self, size):
            return super().read(size).upper()

    site.store.put(Upper(b"quiet"), "upper")
    (path := tmp_path / "file.gz").write_bytes(gzip.compress(DATA, 1))
    with gzip.open(path) as unpacked:
        site.store.put(unpacked, "unpacked")
    assert (site.get("upper"), site.get("unpacked")) == (b"QUIET", DATA)
