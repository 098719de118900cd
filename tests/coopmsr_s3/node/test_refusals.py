"""A refusal means the same whichever status it comes with, and in whichever vendor's words."""

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._catalog import commits
from coopmsr_s3._errors import Absent, Damaged, NodeFailure, NodeFull, NodeRefused, NoSuchBucket
from coopmsr_s3._node.meter import Meter
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3

ERROR = b"<Error><Code>InternalError</Code></Error>"


def read_shard(node, size, offset=0, length=None):
    into = memoryview(bytearray(length or size))
    node.read_shard("name", size, [(offset, len(into))], into, Meter())
    return bytes(into)


REQUESTS = {
    "create": lambda node: node.create_bucket(),
    "write": lambda node: node.write("name", b"new"),
    "delete": lambda node: node.delete("name"),
    "list": lambda node: node.list_page(""),
    "document": lambda node: node.read_document("name", 4096),
    "shard": lambda node: read_shard(node, 5000),
    "range": lambda node: read_shard(node, 5000, 10, 10),
}


@pytest.fixture
def site(new_site):
    return new_site(k=2, m=1, construction="rs", network={"attempts": 1})


@pytest.fixture
def node(site):
    site.write(0, "name", bytes(5000))
    return site.store._nodes[0]


def failure_of(request, node):
    node.forget_failures()
    with pytest.raises(NodeFailure) as raised:
        REQUESTS[request](node)
    return raised.value


def test_a_put_that_every_node_fails_with_200_has_failed(site):
    site.put("file", b"old")
    site.proxy.fail(faults.error(200, "InternalError"), when=lambda request: request.writes)
    with pytest.raises(UnavailableError, match="200 InternalError"):
        site.put("file", b"new")
    assert site.get("file") == b"old"


@pytest.mark.parametrize(
    ("code", "kind", "advice"),
    [
        ("InternalError", NodeFailure, "server's log"),
        ("NeverHeardOf", NodeFailure, "server's log"),
        ("SignatureDoesNotMatch", NodeRefused, "credentials"),
        ("AccessDenied", NodeRefused, "permissions"),
        ("NoSuchBucket", NoSuchBucket, "coopmsr init"),
        ("QuotaExceeded", NodeFull, "is full"),
    ],
)
def test_the_code_of_an_error_sent_with_200_counts(site, node, code, kind, advice):
    site.proxy.fail(faults.error(200, code))
    for request in REQUESTS:
        failure = failure_of(request, node)
        assert (type(failure), advice in str(failure)) == (kind, True), request
    assert node.honours_ranges is None


@pytest.mark.parametrize(
    "body",
    [
        b'\xef\xbb\xbf<?xml version="1.0"?>\n  \n<Error xmlns="s3"><Code>Oops</Code></Error>',
        b" " * 100 + ERROR,
        b"<Error/>",
        b"<!DOCTYPE html>\n<html><p>Sign in to this network</p></html>",
    ],
    ids=["declared", "padded", "bare", "web page"],
)
def test_the_forms_of_an_error_sent_with_200(site, node, body):
    site.proxy.fail(lambda exchange: exchange.answer(200, {}, body))
    for request in REQUESTS:
        assert type(failure_of(request, node)) is NodeFailure, request


def test_a_write_that_is_answered_with_anything_but_an_etag_has_failed(site, node):
    site.proxy.fail(lambda exchange: exchange.answer(200, {}, b'{"error": "no backend"}'))
    assert "does not answer as S3" in str(failure_of("write", node))


@pytest.mark.parametrize("liars", [range(2), range(3)])
@pytest.mark.parametrize("serving", [False, True])
def test_a_node_that_does_not_list_what_it_accepted_does_not_count(
    new_site, monkeypatch, liars, serving
):
    monkeypatch.setattr(commits, "LEASE_SECONDS", 600)
    site = new_site()
    site.store = site.open(serving=serving)
    site.put("a", b"old")
    site.proxy.fail(lambda e: e.answer(200, {}, b""), liars, lambda r: r.method == "PUT")
    for change in (lambda: site.put("a", b"new"), lambda: site.store.rm("a")):
        if len(liars) <= 2:
            assert {problem.nodes for problem in change().problems} == {(0,), (1,)}
        else:
            with pytest.raises(UnavailableError, match="does not list what it has just accepted"):
                change()


def test_an_error_sent_with_200_may_be_harmless(site, node):
    answers = iter([faults.error(200, "SlowDown")])
    site.proxy.rule = lambda request: next(answers, None)
    node.write("name", b"new")
    assert site.read(0, "name") == b"new"
    site.proxy.fail(faults.error(200, "BucketAlreadyOwnedByYou"))
    node.create_bucket()
    site.proxy.fail(faults.error(200, "NoSuchKey"))
    node.delete("name")
    with pytest.raises(Absent):
        node.read_document("name", 4096)


def test_stored_bytes_may_look_like_an_error(site, node):
    site.write(0, "name", ERROR)
    assert node.read_document("name", 4096) == read_shard(node, len(ERROR)) == ERROR
    assert read_shard(node, len(ERROR), 0, 30) == ERROR[:30]
    with pytest.raises(Damaged, match="instead of 5000"):  # So repair replaces it.
        read_shard(node, 5000)
    site.proxy.fail(lambda exchange: exchange.answer(200, {}, exchange.forward()[2]))
    assert read_shard(node, len(ERROR)) == ERROR


def test_each_vendors_way_to_be_full(site, node):
    for answer in [
        (403, "AccessDenied", "Forbidden: Bucket size quota is reached, maximum total size: 9"),
        (403, "AccessDenied", "Forbidden: Object quota is reached, maximum objects: 9"),
        (403, "AccessDenied", "Cannot upload files, storage cap exceeded."),
        (400, "EntityTooLarge", "Upload exceeds quota."),
        (500, "InternalError", "write /data: no space left on device"),
        (400, "StorageQuotaExceeded"),
        (403, "StorageLimitExceeded"),
        (403, "BucketMaxSizeExceeded"),
    ]:
        site.proxy.fail(faults.error(*answer))
        assert type(failure_of("write", node)) is NodeFull, answer


def test_a_cap_on_traffic_is_not_fullness(site, node):
    for answer in [
        (403, "AccessDenied", "download bandwidth or transaction (Class B) cap exceeded."),
        (403, "AccessDenied", "Transaction cap exceeded"),
        (403, "BandwidthLimitExceeded"),
    ]:
        site.proxy.fail(faults.error(*answer))
        for request in REQUESTS:
            failure = failure_of(request, node)
            assert (type(failure), "cap on downloads" in str(failure)) == (NodeRefused, True)
