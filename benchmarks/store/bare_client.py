"""An S3 client that costs next to nothing, since it shares the cores with the servers."""

import re
import socket
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import xxhash
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

_BUFFER = 1 << 20


class Request(NamedTuple):
    """Signed ahead of time, with its body left unsigned."""

    head: bytes
    body: bytes
    expected: bytes | None
    """The digest of the answer's body."""


class BareClient:
    def __init__(self, endpoint: str, keys: Sequence[str]) -> None:
        self._endpoint, self._host = endpoint, endpoint.partition("//")[2]
        self._signer = SigV4Auth(Credentials(*keys), "s3", "us-east-1")

    def request(
        self, method: str, target: str, body: bytes = b"", expected: bytes | None = None
    ) -> Request:
        payload = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}
        self._signer.add_auth(signed := AWSRequest(method, self._endpoint + target, payload))
        headers = {"Host": self._host, "Content-Length": len(body), **dict(signed.headers)}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return Request(f"{method} {target} HTTP/1.1\r\n{lines}\r\n".encode(), body, expected)

    def seconds(self, requests: Sequence[Request], clients: int = 1) -> float:
        """Each client keeps its connection, and takes the next request when it is free."""
        waiting = iter(requests)

        def work(_: int) -> None:
            with closing(self._connect()) as connection:
                for request in waiting:
                    digest = xxhash.xxh3_64()
                    if (status := connection.exchange(request, digest.update)) != 200:
                        raise SystemExit(f"{request.head.split(b' HTTP')[0]!r} got {status}")
                    if request.expected not in (None, digest.digest()):
                        raise SystemExit(f"{self._endpoint} gave the wrong bytes")

        with ThreadPoolExecutor(clients) as threads:
            start = time.perf_counter()
            list(threads.map(work, range(clients)))
            return time.perf_counter() - start

    def call(self, method: str, target: str, body: bytes = b"") -> tuple[int, bytes]:
        answer = bytearray()
        with closing(self._connect()) as connection:
            status = connection.exchange(self.request(method, target, body), answer.extend)
        return status, bytes(answer)

    def _connect(self) -> "_Connection":
        host, port = self._host.split(":")
        return _Connection(socket.create_connection((host, int(port))))


class _Connection:
    def __init__(self, connected: socket.socket) -> None:
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connected
        self._buffer = memoryview(bytearray(_BUFFER))

    def exchange(self, request: Request, consume: Callable[[memoryview], object]) -> int:
        if len(request.body) < _BUFFER:
            self._socket.sendall(request.head + request.body)
        else:
            self._socket.sendall(request.head)
            self._socket.sendall(request.body)
        received = b""
        while b"\r\n\r\n" not in received:
            received += self._receive(16 << 10)
        head, _, start = received.partition(b"\r\n\r\n")
        left = int(re.findall(rb"(?i)\ncontent-length: *(\d+)", head)[0]) - len(start)
        consume(memoryview(start))
        while left:
            consume(piece := self._receive(left))
            left -= len(piece)
        return int(head[9:12])

    def close(self) -> None:
        self._socket.close()

    def _receive(self, most: int) -> memoryview:
        if not (count := self._socket.recv_into(self._buffer[:most])):
            raise SystemExit("the server closed the connection")
        return self._buffer[:count]
