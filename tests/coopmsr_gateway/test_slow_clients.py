"""A client that stops reading keeps little of --memory, and later gets every byte."""

import re
import socket
import time

import pytest

from tests.coopmsr_gateway.gateway import read_answer
from tests.coopmsr_s3.site import content

MIB = 1 << 20


@pytest.fixture
def site(new_site):
    return new_site(k=2, m=2, construction="rs", stripe_size="64MiB")


def reserved(gateway):
    metrics = gateway.send("GET", "/_metrics").body
    return float(re.findall(rb"\ncoopmsr_reserved_bytes (\S+)", metrics)[0])


@pytest.mark.parametrize("tls", [False, True], ids=["http", "tls"])
def test_a_stalled_download_gives_back_the_shards_of_a_lost_node(new_gateway, site, tls):
    site.put("bucket/a", data := content(MIB - 1) * 36)
    site.delete(0, site.shard("bucket/a"))
    gateway = new_gateway("--memory=73MiB", tls=tls)  # The four shards take 72.
    with gateway.open_socket() as client, client.makefile("rb") as file:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 256 << 10)
        client.sendall(gateway.head_of("GET", "/bucket/a"))
        assert file.peek(1)
        deadline = time.monotonic() + 40
        while reserved(gateway) > 64 * MIB:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        gateway.put("b", bytes(3 * MIB))
        assert gateway.get("a", Range="bytes=5-5") == data[5:6]
        assert reserved(gateway)
        is_right = read_answer(file).body == data
        assert is_right
