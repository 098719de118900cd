"""An HTTP proxy in front of a real S3 server, which counts requests and injects faults.

A `rule` sees each request and returns a fault, or None to pass it on. A fault is a function of
the exchange. Nodes are told apart by a path segment `node-N`.
"""

import re
import select
import socket
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.client import responses
from socketserver import StreamRequestHandler, ThreadingTCPServer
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


def read_head(file):
    """The first line and the headers. The standard library's parser was a quarter of a request's
    time, the server's included.
    """
    if not (first := file.readline().decode("latin-1").rstrip()):
        raise ConnectionResetError
    headers = {}
    while line := file.readline().decode("latin-1").rstrip():
        name, _, value = line.partition(":")
        headers[name] = value.strip()
    return first.split(" ", 2), headers


def framed(first, headers, body):
    lines = [first, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return "\r\n".join(lines).encode("latin-1") + body


def header(headers, name):
    return next((value for key, value in headers.items() if key.lower() == name), "")


def read_body(file, headers):
    if header(headers, "transfer-encoding") != "chunked":
        return file.read(int(header(headers, "content-length") or 0))
    chunks = []
    while size := int(file.readline(), 16):
        chunks.append(file.read(size + 2)[:-2])
    file.readline()
    return b"".join(chunks)


class Exchange(StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.close_connection, self._upstream = False, None
        with suppress(OSError):
            while not self.close_connection:
                (self.command, self.path, _), self.headers = read_head(self.rfile)
                if header(self.headers, "expect"):
                    self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                self.tunnel() if self.command == "CONNECT" else self.pass_on()
        self._hang_up()

    def pass_on(self):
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
        length = int(header(self.headers, "content-length") or 0)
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

    def tunnel(self):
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
        if not self._upstream:
            with socket.create_connection(self.server.upstream) as far:
                far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._upstream = far.makefile("rwb")
        self._upstream.write(framed(f"{self.command} {target} HTTP/1.1", headers, self.body))
        self._upstream.flush()
        (_, status, *_), headers = read_head(self._upstream)
        body = read_body(self._upstream, headers)
        if header(headers, "connection") == "close":
            self._hang_up()
        return int(status), headers, body

    def answer(self, status, headers, body, declared=None):
        self.seen.sent = len(body) if status < 300 else 0
        framing = ("content-length", "transfer-encoding")
        headers = {name: value for name, value in headers.items() if name.lower() not in framing}
        headers["Content-Length"] = declared or len(body)
        self.close_connection |= header(headers, "connection") == "close"
        self.wfile.write(framed(f"HTTP/1.1 {status} {responses.get(status, '')}", headers, body))

    def _hang_up(self):
        upstream, self._upstream = self._upstream, None
        if upstream:
            with suppress(OSError):
                upstream.close()


class Proxy(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 512

    def __init__(self, endpoint, tls=None):
        super().__init__(("127.0.0.1", 0), Exchange)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.upstream = urlsplit(endpoint).hostname, urlsplit(endpoint).port
        self.server_port = self.server_address[1]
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
