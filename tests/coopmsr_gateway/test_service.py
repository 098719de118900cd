"""Starting, stopping, sick nodes, load and monitoring."""

import http.client
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from coopmsr_cli._main import main
from tests.coopmsr_gateway.gateway import refused
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

KEYS = {"COOPMSR_ACCESS_KEY": "a", "COOPMSR_SECRET_KEY": "b"}


@pytest.mark.parametrize(
    ("arguments", "keys", "complaint"),
    [
        ([], {"COOPMSR_SECRET_KEY": ""}, "set COOPMSR_SECRET_KEY"),
        (["--listen", "host"], {}, "HOST:PORT"),
        (["--listen", ":70000"], {}, "HOST:PORT"),
        (["--tls-key", __file__], {}, "needs --tls-cert"),
        (["--tls-cert", __file__], {}, "in PEM"),
    ],
)
def test_it_refuses_to_start(arguments, keys, complaint):
    result = CliRunner().invoke(main, ["serve", "--config", __file__, *arguments], env=KEYS | keys)
    assert result.exit_code == 2 and complaint in result.output


@pytest.mark.s3
def test_health_metrics_and_too_few_nodes(gateway, site):
    def metrics():
        return gateway.send("GET", "/_metrics", signed=False).body.decode()

    gateway.put("private", b"text")
    assert 'coopmsr_requests_total{operation="PutObject",status="200"} 1.0' in metrics()
    site.proxy.fail(faults.reset, nodes=[0, 1])
    assert gateway.get("private") == b"text"
    with refused("ServiceUnavailable"):
        gateway.put("private", b"new")
    site.proxy.fail(faults.reset, nodes=[0, 1, 2])
    for method, target in [("GET", "/bucket/private"), ("GET", "/bucket"), ("GET", "/_health")]:
        assert gateway.send(method, target).status == 503
    site.proxy.clear()
    gateway.put("private", b"new")
    assert any(gateway.send("GET", "/_health", signed=False).status == 200 for _ in range(50_000))
    assert 'coopmsr_store_problems_total{kind="unreachable"}' in metrics()
    assert "private" not in metrics()
    gateway.process.terminate()
    assert gateway.process.wait(60) == 0


def test_a_running_upload_outlasts_the_signal_to_stop(gateway, site):
    def halves():
        yield b"one "
        while b"active_requests 2.0" not in gateway.send("GET", "/_metrics").body:
            pass
        gateway.process.terminate()
        with pytest.raises(ConnectionError):
            while True:
                gateway.send("GET", "/_metrics")
        yield b"two"

    headers = gateway.sign("PUT", "/bucket/a", b"one two")
    assert gateway.send("PUT", "/bucket/a", halves(), headers, signed=False).status == 200
    assert (gateway.process.wait(60), site.get("bucket/a")) == (0, b"one two")


def test_a_download_or_copy_that_fails_midway_never_looks_whole(gateway, site):
    gateway.put("a", data := content(6 << 20))
    for node in range(3):
        site.spoil(node, site.shard("bucket/a", stripe=1))
    with pytest.raises(http.client.IncompleteRead) as caught:
        gateway.send("GET", "/bucket/a")
    assert data.startswith(caught.value.partial)
    with refused("InternalError"):
        gateway.get("a", Range="bytes=-10")
    with refused("InternalError"):
        gateway.s3.copy_object(Bucket="bucket", Key="b", CopySource="bucket/a")
    assert site.listing() == ["bucket/", "bucket/a"]
    assert "broken off: InternalError" in gateway.log


@pytest.mark.s3
def test_requests_beyond_the_memory_wait_and_small_ones_pass(new_gateway, site):
    gateway, gate, data = new_gateway("--memory=8MiB"), faults.Gate(), content(3 << 20)
    gateway.put("small", b"text")
    site.proxy.clear()
    site.proxy.fail(gate, when=lambda request: request.is_shard and request.writes)
    with ThreadPoolExecutor() as threads:
        puts = [threads.submit(gateway.put, str(number), data) for number in range(3)]
        gate.wait()
        while b"active_requests 4.0" not in gateway.send("GET", "/_metrics").body:
            assert not any(put.done() for put in puts)
        assert gateway.get("small") == b"text"
        assert len({request.name for request in site.proxy.writes}) == 1
        gate.open()
    assert len({put.result()["ETag"] for put in puts}) == 1
