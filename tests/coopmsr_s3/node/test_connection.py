"""Our requests must honour every setting that boto3's own do."""

import json
import logging
import socket
import ssl
from datetime import datetime, timedelta, timezone
from ipaddress import ip_address

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from coopmsr_s3 import UnavailableError
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import content, keys_of

pytestmark = pytest.mark.s3

DATA = content(60_000)


@pytest.fixture
def degraded(site):
    site.put("file", DATA)
    site.empty(4)
    site.proxy.clear()
    return site


def self_signed(path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.now(timezone.utc), timedelta(days=1)
    host = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(host, critical=False).sign(key, hashes.SHA256())
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    secret = key.private_bytes(pem, form, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return path


def test_ca_bundles(degraded, tmp_path, monkeypatch):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(bundle := self_signed(tmp_path / "test.pem"))
    with Proxy(degraded.endpoint, tls) as secure:
        config = degraded.config(secure.endpoint)
        assert "TLS" in degraded.open(config).status().nodes[0].error
        assert secure.requests == []
        monkeypatch.setenv("AWS_CA_BUNDLE", str(bundle))
        assert degraded.open(config).repair().shards_rebuilt == 1


def test_http_proxies(degraded, monkeypatch):
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.delenv("NO_PROXY", raising=False)
    monkeypatch.setenv("http_proxy", degraded.proxy.endpoint)
    with socket.socket() as closed:  # Only through the proxy does this address answer.
        closed.bind(("127.0.0.1", 0))
        config = degraded.config(f"http://127.0.0.1:{closed.getsockname()[1]}")
        report = degraded.open(config).repair()
    assert (report.shards_rebuilt, report.requests) == (1, len(degraded.proxy.shard_reads))


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_tls_through_a_proxy(degraded, tmp_path, monkeypatch, scheme):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(bundle := self_signed(tmp_path / "test.pem"))
    monkeypatch.setenv("AWS_CA_BUNDLE", str(bundle))
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.delenv("NO_PROXY", raising=False)
    with (
        Proxy(degraded.endpoint, tls) as secure,
        Proxy(degraded.endpoint, tls if scheme == "https" else None) as tunnel,
    ):
        tunnel.tunnel_end = secure.server_address
        monkeypatch.setenv("https_proxy", tunnel.endpoint.replace("//", "//user:word@"))
        report = degraded.open(degraded.config(secure.endpoint)).repair()
    assert (report.health, report.shards_rebuilt) == ("healthy", 1)
    assert {r.headers["Proxy-Authorization"] for r in tunnel.requests} == {"Basic dXNlcjp3b3Jk"}
    assert not any("Proxy-Authorization" in request.headers for request in secure.requests)


def test_a_bucket_may_be_named_in_the_host(degraded, tmp_path, monkeypatch):
    (tmp_path / "aws").write_text("[default]\ns3 =\n  addressing_style = virtual\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.delenv("NO_PROXY", raising=False)
    monkeypatch.setenv("http_proxy", degraded.proxy.endpoint)
    degraded.proxy.fail(faults.error(404, "NoSuchBucket"))
    degraded.open(degraded.config("http://localhost:1")).status()
    expected = f"http://tests.localhost:1/{degraded.prefix(0)}coopmsr-node"
    assert expected in [request.target for request in degraded.proxy.requests]


def test_credentials_that_expire_during_a_repair(degraded, server, tmp_path, monkeypatch):
    key, secret = keys_of(server)

    def issue(access_key):
        soon = datetime.now(timezone.utc) + timedelta(
            minutes=5
        )  # So soon that boto3 asks again each time.
        grant = {"AccessKeyId": access_key, "SecretAccessKey": secret, "Version": 1}
        (tmp_path / "next").write_text(json.dumps({**grant, "Expiration": soon.isoformat()}))
        (tmp_path / "next").replace(tmp_path / "grant")

    def accept_old_key(exchange):
        """The server knows one key only, so sign again in its name."""
        if exchange.seen.reads_shard:
            issue(key)
            return faults.error(400, "ExpiredToken")(exchange)
        request = AWSRequest("GET", degraded.proxy.endpoint + exchange.path)
        S3SigV4Auth(Credentials(key, secret), "s3", "us-east-1").add_auth(request)
        exchange.headers = {"Host": exchange.headers["host"], **request.headers}
        faults.relay(exchange)

    issue("OLDKEY")
    (tmp_path / "aws").write_text(f"[profile short]\ncredential_process = cat {tmp_path}/grant\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    config = degraded.config()
    config["node"][0]["profile"] = "short"
    degraded.proxy.fail(accept_old_key, when=lambda r: "OLDKEY" in r.headers["Authorization"])
    report = degraded.open(config).repair()
    assert (report.health, report.problems) == ("healthy", [])
    used = [
        "OLDKEY" in r.headers["Authorization"] for r in degraded.proxy.shard_reads if not r.node
    ]
    assert used[0] and not used[-1]


def test_a_wrong_profile_is_that_nodes_problem(degraded):
    config = degraded.config()
    config["node"][2]["profile"] = "nobody"
    report = degraded.open(config).repair()
    assert report.shards_rebuilt == 1
    assert "(nobody) could not be found" in report.nodes[2].error


@pytest.mark.parametrize("secret", [None, "wrong"])
def test_bad_credentials_are_named(degraded, monkeypatch, secret):
    if secret:
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret)
    else:
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(UnavailableError, match="403 Sig" if secret else "no credentials"):
        degraded.get("file", degraded.open())


def test_no_signature_reaches_a_url_a_log_or_an_error(degraded, server, caplog):
    def quote_it_back(exchange):
        faults.error(403, "SignatureDoesNotMatch", exchange.headers["Authorization"])(exchange)

    caplog.set_level(logging.INFO)
    degraded.proxy.fail(quote_it_back, nodes=[1], when=lambda request: request.is_shard)
    report = degraded.store.repair()
    visible = repr(report) + caplog.text + "".join(r.target for r in degraded.proxy.requests)
    assert "SignatureDoesNotMatch" in visible
    secrets = [r.headers["Authorization"][-64:] for r in degraded.proxy.requests]
    secrets += keys_of(server)
    assert not any(secret in visible for secret in secrets)
