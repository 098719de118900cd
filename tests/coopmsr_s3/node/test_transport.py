"""Compression, answers that come early, and connections that have gone stale."""

import gzip
import socket
import ssl
import zlib
from contextlib import ExitStack

import pytest

from coopmsr_s3._errors import NodeFailure, NodeFull
from coopmsr_s3._node.http import wire
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.node.test_connection import self_signed
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3

LARGE = bytes(16 << 20)  # More than the sockets' buffers hold.


@pytest.fixture
def site(new_site):
    return new_site(k=2, m=1, construction="rs", stripe_size="2MiB", network={"attempts": 1})


@pytest.fixture(params=["plain", "TLS", "TLS in TLS"])
def route(request, site, tmp_path, monkeypatch):
    """A node, and the proxy that it takes for its server."""
    monkeypatch.setattr(wire, "_TICK_SECONDS", 0.02)
    if request.param == "plain":
        yield site.store._nodes[0], site.proxy
        return
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(bundle := self_signed(tmp_path / "test.pem"))
    monkeypatch.setenv("AWS_CA_BUNDLE", str(bundle))
    with ExitStack() as stack:
        secure = stack.enter_context(Proxy(site.endpoint, tls))
        if request.param == "TLS in TLS":
            tunnel = stack.enter_context(Proxy(site.endpoint, tls))
            tunnel.tunnel_end = secure.server_address
            monkeypatch.setenv("no_proxy", "")
            monkeypatch.delenv("NO_PROXY", raising=False)
            monkeypatch.setenv("https_proxy", tunnel.endpoint)
        yield site.open(site.config(secure.endpoint))._nodes[0], secure


def encoded(coding, encode):
    def fault(exchange):
        status, headers, body = exchange.forward()
        exchange.answer(status, {**headers, "Content-Encoding": coding}, body and encode(body))

    return fault


CODINGS = {
    "gzip": encoded("gzip", lambda body: gzip.compress(body, 1)),
    "in two": encoded("GZIP", lambda body: gzip.compress(body[:9]) + gzip.compress(body[9:], 1)),
    "deflate": encoded("deflate", lambda body: zlib.compress(body, 1)),
    "mere metadata": encoded("aws-chunked", bytes),
}


def test_a_proxy_is_asked_not_to_compress(site):
    unasked = encoded("br", lambda body: body[::-1])
    site.proxy.fail(unasked, when=lambda r: r.headers.get("Accept-Encoding") != "identity")
    site.put("file", b"data")
    assert site.get("file") == b"data"


@pytest.mark.parametrize("coding", CODINGS)
def test_a_proxy_may_compress_all_the_same(site, coding):
    site.proxy.fail(CODINGS[coding])
    assert not site.put("file", data := content(500_000) + bytes(700_000)).degraded
    site.empty(0)
    report = site.store.repair(deep=True)
    assert (report.health, report.shards_rebuilt) == ("healthy", 1)
    assert site.get("file") == data
    assert site.get("file", offset=499_990, length=20) == data[499_990:500_010]


def test_compression_that_cannot_be_undone_is_no_damage(site):
    site.write(0, "name", content(1000))
    node = site.store._nodes[0]
    for fault in [
        encoded("br", bytes),
        encoded("gzip", bytes),
        encoded("gzip", lambda body: gzip.compress(body)[:-20]),
        encoded("gzip", lambda body: gzip.compress(b"") * 20_000),
    ]:
        site.proxy.fail(fault)
        node.forget_failures()
        with pytest.raises(NodeFailure, match="compresses"):
            node.read_document("name", 4096)


def early(answer, *, hangs_up=False):
    def before_upload(exchange):
        answer(exchange)
        if not hangs_up:
            exchange.server.released.wait()
        exchange.close_connection = True
        return True

    return before_upload


def test_an_early_answer_to_an_upload_is_read(route):
    node, proxy = route
    for status, code, upload in [(507, "", LARGE), (200, "QuotaExceeded", LARGE), (507, "", b"1")]:
        proxy.before_upload = early(faults.error(status, code))
        with pytest.raises(NodeFull):
            node.write("name", upload)
        node.forget_failures()
        assert node.list_page("").objects == []  # Not on the connection that nobody reads.
    proxy.before_upload = early(faults.error(200))
    with pytest.raises(NodeFailure, match="before it had all"):
        node.write("name", LARGE)


@pytest.mark.parametrize("route", ["plain", "TLS"], indirect=True)
def test_so_is_that_of_a_server_which_then_hangs_up(route):
    node, proxy = route
    proxy.before_upload = early(faults.error(507), hangs_up=True)
    with pytest.raises(NodeFull):
        node.write("name", LARGE)


@pytest.mark.parametrize("upload", [b"1", LARGE], ids=["small", "large"])
@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 507 Full\r\nContent-Length: 99\r\n\r\n",
        b"HTTP/1.0 403 Forbidden\r\n\r\n<Error><Code>QuotaExceeded</Code></Error>",
    ],
    ids=["cut short", "no length"],
)
def test_so_is_a_refusal_that_never_ends(new_site, answer, upload):
    site = new_site(k=2, m=1, construction="rs", network={"attempts": 1, "timeout": 3})
    site.proxy.before_upload = early(lambda exchange: exchange.wfile.write(answer))
    with pytest.raises(NodeFull):
        site.store._nodes[0].write("name", upload)


def test_an_upload_goes_on_after_a_pause_and_an_interim_answer(route, site):
    def pause(exchange):
        exchange.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        exchange.server.released.wait(0.3)

    node, proxy = route
    proxy.before_upload = pause
    node.write("name", data := content(1 << 20) * 8)
    assert site.read(0, "name") == data


def test_an_upload_that_nobody_reads_or_answers_times_out(new_site):
    site = new_site(k=2, m=1, construction="rs", network={"attempts": 1, "timeout": 0.2})
    site.proxy.before_upload = early(lambda exchange: None)
    with pytest.raises(NodeFailure, match="timed out"):
        site.store._nodes[0].write("name", LARGE)


def hang_up(exchange):
    exchange.connection.shutdown(socket.SHUT_RDWR)
    exchange.close_connection = True


def on_reuse(fault):
    def rule(exchange):
        is_reused, exchange.is_used = hasattr(exchange, "is_used"), True
        (fault if is_reused else faults.relay)(exchange)

    return rule


def test_a_stale_connection_costs_no_attempt(route):
    node, proxy = route
    for fault in (faults.reset, hang_up, faults.error(408)):
        proxy.fail(on_reuse(fault))
        node.write("name", b"data")
        proxy.requests.clear()
        assert node.read_document("name", 4096) == b"data"
        assert len(proxy.requests) == 2
        node.delete("name")
        assert node.list_page("").objects == []


def test_a_new_connection_that_fails_costs_one(site):
    node = site.store._nodes[0]
    node.list_page("")
    site.proxy.clear()
    site.proxy.fail(faults.reset)
    with pytest.raises(NodeFailure, match="dropped the connection"):
        node.list_page("")
    assert len(site.proxy.requests) == 2


def test_a_connection_that_a_firewall_may_have_forgotten_is_not_used(site, monkeypatch):
    for name in ("_FRESH_SECONDS", "_MOST_IDLE_SECONDS"):
        monkeypatch.setattr(wire, name, 0)
    site.proxy.fail(on_reuse(faults.error(502)))
    assert [site.store._nodes[0].list_page("").objects for _ in range(2)] == [[], []]
