"""What one client's connection may cost, and how many there may be."""

import time
from contextlib import ExitStack, suppress

import psutil
import pytest

from tests.coopmsr_gateway.gateway import read_answer
from tests.coopmsr_s3.site import content

either_way = pytest.mark.parametrize("tls", [False, True], ids=["http", "tls"])
GET = b"GET /_health HTTP/1.1\r\nHost: a\r\n"


def answer_to(gateway, *requests):
    """The answer to the last, on one connection."""
    with gateway.open_socket() as client, client.makefile("rb") as file:
        client.sendall(b"".join(requests))
        return [read_answer(file) for _ in requests][-1]


def wait_until_dropped(gateway, *clients):
    """Reads nothing from them."""
    addresses, deadline = {client.getsockname() for client in clients}, time.monotonic() + 30
    process = psutil.Process(gateway.process.pid)
    while addresses & {tuple(connection.raddr) for connection in process.net_connections()}:
        assert time.monotonic() < deadline
        time.sleep(0.05)


@either_way
def test_connections_beyond_the_limit_are_refused_and_counted(new_gateway, tls):
    limits = {"_listener.MOST_CONNECTIONS": 3, "_listener._MOST_REFUSALS": 2}
    gateway = new_gateway(tls=tls, constants=limits | {"_connection._PARTING_SECONDS": 120})
    with ExitStack() as stack:
        served = stack.enter_context(gateway.open_socket())
        silent = [stack.enter_context(gateway.open_socket(handshake=False)) for _ in range(2)]
        for _ in range(2):
            refused = stack.enter_context(gateway.open_socket())
            answer = read_answer(stack.enter_context(refused.makefile("rb")))
            assert (answer.status, answer.code) == (503, "SlowDown")
        assert stack.enter_context(gateway.open_socket(handshake=False)).recv(1) == b""
        served.sendall(b"GET /_metrics HTTP/1.1\r\nHost: a\r\n\r\n")
        metrics = read_answer(stack.enter_context(served.makefile("rb"))).body
        assert b"coopmsr_refused_connections_total 3.0" in metrics

        silent[0].sendall(b"neither TLS nor HTTP\r\n\r\n")
        silent[0].close()
        deadline, status = time.monotonic() + 30, None
        while status != 200:
            assert time.monotonic() < deadline
            with suppress(OSError):
                status = gateway.send("GET", "/").status


def test_a_head_is_refused_as_soon_as_it_is_too_large(gateway):
    line = b"a: " + b"x" * 8187 + b"\r\n"
    assert answer_to(gateway, GET + line + b"a: b\r\n" * 126 + b"\r\n").status == 200
    for rule, unfinished in [
        (b"8,190", GET + b"x" * 8191),
        (b"8,190", b"GET /" + b"x" * 9000),
        (b"16,384", GET + line + line),
        (b"16,384", GET + line * 128),
        (b"128", GET + b"a: b\r\n" * 128),
        (b"128", b"\r\n" * 129),
    ]:
        for earlier in ([], [GET + b"\r\n"]):
            answer = answer_to(gateway, *earlier, unfinished)
            assert (answer.status, answer.code) == (400, "RequestHeaderSectionTooLarge")
            assert rule in answer.body and answer.headers["x-amz-request-id"]


def test_what_is_not_http_is_refused_in_one_line(gateway):
    requests = [
        b"GET /?X-Amz-Signature=secret HTTP/1.1\r\n\x1b: \0\r\n\r\n",
        b"\x16\x03\x01 as TLS starts",
        GET + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
    ]
    for request in requests:
        answer = answer_to(gateway, request)
        assert (answer.status, answer.code) == (400, "BadRequest")
    assert gateway.log.count("\n") == len(requests) and "secret" not in gateway.log

    head = gateway.head_of("PUT", "/bucket/a", b"new", {"Transfer-Encoding": "chunked"})
    for ending in (b"no size\r\n", b"0;" + b"x" * 9000, b"0\r\n" + b"a: b\r\n" * 129):
        assert answer_to(gateway, head + b"3\r\nnew\r\n" + ending).code == "IncompleteBody"
    assert gateway.send("GET", "/bucket/a").code == "NoSuchKey"


def test_requests_that_are_sent_ahead_are_answered_in_turn(either_gateway):
    gateway, data = either_gateway, b"\r\n\r\n0\r\n\r\n" + content(600_000)
    whole = gateway.head_of("PUT", "/bucket/a", data, {"Content-Length": str(len(data))}) + data
    chunked = gateway.head_of("PUT", "/bucket/b", data * 2, {"Transfer-Encoding": "chunked"})
    chunked += b"%x;a=b\r\n%s\r\n" % (len(data), data) * 2 + b"0\r\na: b\r\n\r\n"
    get = gateway.head_of("GET", "/bucket/b")
    assert answer_to(gateway, whole, b"\r\n" + chunked, whole, get).body == data * 2
    assert gateway.get("a") == data


@either_way
def test_a_client_that_is_silent_or_stops_reading_is_dropped(new_gateway, site, tls):
    short = dict.fromkeys(["_connection.SEND_SECONDS", "_wire.SEND_SECONDS"], 1)
    gateway = new_gateway(tls=tls, constants=short | {"_connection.SILENT_SECONDS": 2})
    requests = [GET]
    for size, times in [(200_000, 50), (1 << 20, 1), (1 << 20, 10), (7 << 20, 1)]:
        site.put(f"bucket/{size}", bytes(size))
        requests.append(gateway.head_of("GET", f"/bucket/{size}") * times)
    with ExitStack() as stack:
        clients = []
        for request in requests:
            clients.append(stack.enter_context(gateway.open_socket()))
            clients[-1].sendall(request)
        gateway.wait_for_log("broken off: RequestTimeout", 2)
        wait_until_dropped(gateway, *clients)


def test_each_request_puts_the_deadline_off(new_gateway):

    gateway = new_gateway(constants={"_connection.SILENT_SECONDS": 1})
    with gateway.open_socket() as client, client.makefile("rb") as file:
        for _ in range(2):
            client.sendall(GET + b"\r\n")
            assert read_answer(file).status == 200
            with gateway.open_socket() as silent:
                assert silent.recv(1) == b""
