"""An HTTP proxy in front of a real S3 server, which counts requests and injects faults.

A `rule` sees each request and returns a fault, or None to pass it on. A fault is a function of
the exchange. Nodes are told apart by a path segment `node-N`.
"""

import http.client
import re
import select
import socket
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit


@dataclass
class Request:
    method: str  # LIST for a listing
    node: int | None
    name: str
    target: str
    headers: dict
    sent: int = 0

    @property
    def is_shard(self):
        return ".stripe-" in self.name

    @property
    def reads_shard(self):
        return self.method == "GET" and self.is_shard

    @property
    def writes(self):
        return self.method in ("PUT", "DELETE")


class Exchange(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.upstream = http.client.HTTPConnection(self.server.upstream)
        with suppress(OSError):
            super().handle()
        self.upstream.close()

    def do_GET(self):
        url = urlsplit(self.path)
        prefix = parse_qs(url.query).get("prefix")
        place = re.search(r"node-(\d+)/(.*)", prefix[0] if prefix else url.path)
        self.seen = Request(
            "LIST" if prefix else self.command,
            int(place[1]) if place else None,
            place[2] if place else "",
            self.path,
            dict(self.headers),
        )
        length = int(self.headers.get("Content-Length", 0))
        proxy = self.server
        if length and proxy.before_upload and proxy.before_upload(self):
            return
        self.body = self.rfile.read(length)
        if len(self.body) < length:
            return reset(self)
        with proxy.changed:
            proxy.requests.append(self.seen)
            proxy.busy += 1
            fault = proxy.rule(self.seen)
            proxy.changed.notify_all()
        try:
            (fault or relay)(self)
        finally:
            with proxy.changed:
                proxy.busy -= 1
                proxy.changed.notify_all()

    do_PUT = do_DELETE = do_GET

    def do_CONNECT(self):
        """Joins the client to the proxy's `tunnel_end`, whatever it asks for."""
        self.server.requests.append(Request("CONNECT", None, "", self.path, dict(self.headers)))
        with socket.create_connection(self.server.tunnel_end) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                other[ready].sendall(data)
        self.close_connection = True

    def forward(self, without=None):
        headers = {k: v for k, v in self.headers.items() if k not in ("Expect", without)}
        target = urlsplit(self.path)._replace(scheme="", netloc="").geturl()
        self.upstream.request(self.command, target, self.body, headers)
        response = self.upstream.getresponse()
        return response.status, dict(response.getheaders()), response.read()

    def answer(self, status, headers, body, declared=None):
        self.seen.sent = len(body) if status < 300 else 0
        self.send_response_only(status)
        for name, value in headers.items():
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", declared or len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Proxy(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(self, endpoint, tls=None):
        super().__init__(("127.0.0.1", 0), Exchange)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.upstream = urlsplit(endpoint).netloc
        self.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.changed = threading.Condition()
        self.released = threading.Event()
        self.busy = 0
        self.tunnel_end = None
        self.clear()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.released.set()
        self.rule = lambda request: reset
        self.shutdown()
        self.server_close()

    def clear(self):
        self.rule = lambda request: None
        self.requests = []
        self.before_upload = None  # Given an exchange whose body is unread. True ends it there.

    def fail(self, fault, nodes=None, when=lambda request: True):
        """Give this fault to the matching requests, and to no others."""
        self.rule = lambda r: fault if (nodes is None or r.node in nodes) and when(r) else None

    def wait_for(self, condition):
        with self.changed:
            assert self.changed.wait_for(condition, timeout=120)

    def settle(self):
        self.wait_for(lambda: not self.busy)

    @property
    def shard_reads(self):
        return [request for request in self.requests if request.reads_shard]

    @property
    def shard_bytes(self):
        return sum(request.sent for request in self.shard_reads)

    @property
    def bytes_sent(self):
        self.settle()
        return sum(request.sent for request in self.requests)

    @property
    def writes(self):
        return [request for request in self.requests if request.writes]


def relay(exchange):
    exchange.answer(*exchange.forward())


def error(status, code="", message=""):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>" if code else ""
    return lambda exchange: exchange.answer(status, {}, body.encode())


def reset(exchange):
    exchange.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    exchange.close_connection = True
    exchange.connection.close()


def lose_answer(exchange):
    exchange.forward()
    reset(exchange)


def hang(exchange):
    exchange.server.released.wait()
    reset(exchange)


def cut_short(exchange):
    status, headers, body = exchange.forward()
    exchange.answer(status, headers, body[: len(body) // 2], declared=len(body))
    exchange.close_connection = True


def crawl(exchange):
    """Sends the whole answer a byte at a time."""
    status, _, body = exchange.forward()
    head = f"HTTP/1.1 {status} OK\r\nX-Filler: {'.' * 999}\r\nContent-Length: {len(body)}\r\n\r\n"
    _trickle(exchange, head.encode() + body)


def crawl_body(exchange):
    status, headers, body = exchange.forward()
    exchange.answer(status, headers, b"", declared=len(body))
    _trickle(exchange, body)


def _trickle(exchange, content):
    for byte in content:
        if exchange.server.released.wait(0.1):
            return
        exchange.wfile.write(bytes([byte]))


def ignore_range(exchange):
    exchange.answer(*exchange.forward(without="Range"))


def after(action):
    """Hold a request until `action` has run."""

    def fault(exchange):
        action()
        relay(exchange)

    return fault


class Gate:
    """Holds the requests that it is given until it is opened."""

    def __init__(self):
        self._reached = threading.Event()
        self._open = threading.Event()

    def __call__(self, exchange):
        self._reached.set()
        self._open.wait(120)
        relay(exchange)

    def wait(self):
        assert self._reached.wait(120)

    def open(self):
        self._open.set()
