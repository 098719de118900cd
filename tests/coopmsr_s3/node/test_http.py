"""The forms that an HTTP answer can take, and our signature beside botocore's."""

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from coopmsr_s3._node.s3.signing import sign
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.s3

DATA = content(600_000)


def chunked(head, body):
    chunks = [body[at : at + 5000] for at in range(0, len(body), 5000)]
    framed = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])
    return head + b"Transfer-Encoding: chunked\r\n\r\n" + framed


def declared(head, body):
    return head + b"content-LENGTH: %d\r\n\r\n%b" % (len(body), body)


SOUND = {
    "chunked": chunked,
    "ends with the connection": lambda head, body: head + b"\r\n" + body,
    "after a 100": lambda head, body: b"HTTP/1.1 100 Continue\r\n\r\n" + declared(head, body),
}
UNSOUND = {
    "no last chunk": lambda head, body: chunked(head, body)[:-5],
    "not HTTP": lambda head, body: b"SSH-2.0-server\r\n",
    "endless headers": lambda head, body: declared(head + b"X-Filler: yes\r\n" * 50_000, body),
}


def reframed(form):
    def fault(exchange):
        status, headers, body = exchange.forward()
        framing = ("Content-Length", "Transfer-Encoding")
        lines = [f"HTTP/1.1 {status} OK", "Connection: close"]
        lines += [f"{name}: {value}" for name, value in headers.items() if name not in framing]
        exchange.wfile.write(form("".join(f"{line}\r\n" for line in lines).encode(), body))
        exchange.close_connection = True

    return fault


@pytest.mark.parametrize("form", SOUND)
def test_every_framing_is_read(new_site, form):
    site = new_site(k=2, m=2, stripe_size="1MiB", network={"attempts": 1})
    site.proxy.fail(reframed(SOUND[form]))
    assert not site.put("file", DATA).degraded
    site.empty(0)
    report = site.store.repair()
    assert (report.health, report.problems) == ("healthy", [])
    assert site.get("file") == DATA


@pytest.mark.parametrize("form", UNSOUND)
def test_a_broken_answer_is_that_nodes_problem(new_site, form):
    site = new_site(k=2, m=2, stripe_size="1MiB")
    site.put("file", DATA)
    site.proxy.fail(reframed(UNSOUND[form]), nodes=[0])
    assert [node.state for node in site.store.status().nodes] == ["unreachable", "ok", "ok", "ok"]
    assert site.get("file") == DATA


def test_the_server_checks_each_upload(site):
    def garble(exchange):
        exchange.body = bytes(len(exchange.body))
        faults.relay(exchange)

    site.proxy.fail(garble, nodes=[2], when=lambda request: request.writes and request.is_shard)
    assert {problem.nodes for problem in site.put("file", content(999)).problems} == {(2,)}
    assert site.names(2, "shards/") == []


@pytest.mark.parametrize("token", [None, "session/token=="])
@pytest.mark.parametrize(
    "target", ["/b/p%3D1/shards/c4.0", "/b?list-type=2&prefix=a%2F", "/b?versions="]
)
def test_the_signature_is_botocores(target, token):
    keys, headers = Credentials("key", "se/cret", token), {"host": "example.org:9000"}
    sign("GET", target, headers, keys, "eu-west-1")
    signature = headers.pop("Authorization")
    request = AWSRequest("GET", f"http://example.org:9000{target}", headers)
    request.context["timestamp"] = headers["x-amz-date"]
    peer = S3SigV4Auth(keys, "s3", "eu-west-1")
    expected = peer.signature(
        peer.string_to_sign(request, peer.canonical_request(request)), request
    )
    assert signature.endswith(f"SignedHeaders={';'.join(sorted(headers))}, Signature={expected}")
