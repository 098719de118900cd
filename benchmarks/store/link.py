"""A TCP proxy that caps the total rate in each direction, and delays each request."""

import multiprocessing
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

BLOCK = 256 << 10
# The link saves up no more than this while idle, so a pause in the repairer is time lost.
BURST_SECONDS = 0.005


@contextmanager
def link(
    endpoint: str, rate: float | None, delay: float, upload_rate: float | None = None
) -> Iterator[str]:
    """Runs in a process of its own, to stay out of the repairer's GIL and CPU time."""
    with socket.create_server(("127.0.0.1", 0), backlog=512) as listener:
        arguments = (listener, urlsplit(endpoint).port, rate, delay, upload_rate)
        process = multiprocessing.get_context("spawn").Process(
            target=_serve, args=arguments, daemon=True
        )
        process.start()
        try:
            # The process takes a second to start, which must not count against the first run.
            with socket.create_connection(listener.getsockname()) as probe:
                probe.sendall(b"HEAD /healthz HTTP/1.0\r\n\r\n")
                probe.recv(1)
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            process.kill()
            process.join()


def _limit(rate: float | None) -> Callable[[memoryview], None]:
    lock, busy_until = threading.Lock(), 0.0

    def hold(block: memoryview) -> None:
        nonlocal busy_until
        if not rate:
            return
        with lock:
            now = time.monotonic()
            busy_until = max(busy_until, now - BURST_SECONDS) + len(block) / rate
            wait = busy_until - now
        if wait > 0:
            time.sleep(wait)

    return hold


def _serve(
    listener: socket.socket, port: int, rate: float | None, delay: float, upload_rate: float | None
) -> None:
    downward, limit_upload = _limit(rate), _limit(upload_rate)

    def upward(block: memoryview) -> None:
        if delay and block[:5] in (b"GET /", b"PUT /"):
            time.sleep(delay)
        limit_upload(block)

    while True:
        client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        for way in ((client, server, upward), (server, client, downward)):
            threading.Thread(target=_relay, args=way, daemon=True).start()


def _relay(source: socket.socket, sink: socket.socket, hold: Callable[[memoryview], None]) -> None:
    buffer = memoryview(bytearray(BLOCK))
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while size := source.recv_into(buffer):
            hold(buffer[:size])
            sink.sendall(buffer[:size])
        sink.shutdown(socket.SHUT_WR)
