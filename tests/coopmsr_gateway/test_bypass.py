"""Long bodies, which a worker reads from the socket itself."""

import hashlib
import socket

from tests.coopmsr_gateway.gateway import read_answer
from tests.coopmsr_s3.site import content

DATA = content(1_000_003) * 5
UNSIGNED = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}


def head_of_put(gateway, key, **headers):
    headers = {**UNSIGNED, "Content-Length": str(len(DATA)), **headers}
    return gateway.head_of("PUT", f"/bucket/{key}", headers=headers)


def test_requests_that_follow_a_long_body_are_answered_in_turn(new_gateway, site):
    gateway = new_gateway(constants={"_bypass._MOST_UNTOLD": 1 << 20})
    requests = [head_of_put(gateway, "a"), DATA, head_of_put(gateway, "b"), DATA[::-1]]
    with gateway.open_socket() as client, client.makefile("rb") as answers:
        client.sendall(b"".join([*requests, gateway.head_of("GET", "/bucket/a")]))
        first, second, third = (read_answer(answers) for _ in range(3))
    assert first.headers["ETag"] == f'"{hashlib.md5(DATA).hexdigest()}"'
    assert (second.status, third.body, site.get("bucket/b")) == (200, DATA, DATA[::-1])
    gateway.wait_for_log(f"in={len(DATA)} ", times=2)


def test_a_long_body_that_stalls_or_ends_early_stores_nothing(new_gateway, site):
    gateway = new_gateway(constants={"_wire._STALL_SECONDS": 1})
    for code in ("RequestTimeout", "IncompleteBody"):
        with gateway.open_socket() as client, client.makefile("rb") as answers:
            client.sendall(head_of_put(gateway, "file") + DATA[:-1])
            if code == "IncompleteBody":
                client.shutdown(socket.SHUT_WR)
            assert read_answer(answers).code == code
    assert site.listing() == ["bucket/"]


def test_a_client_can_finish_sending_and_read_why_its_put_failed_midway(gateway):
    body = b"%x\r\n%b\r\nno chunk\r\n%b" % (len(DATA), DATA, DATA * 4)
    framed = {"X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER"}
    assert gateway.send("PUT", "/bucket/file", body, framed).code == "InvalidRequest"
