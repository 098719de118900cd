"""A TCP proxy that caps the rate of one link or of several, and delays each request."""

import multiprocessing
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from urllib.parse import urlsplit

BLOCK = 256 << 10
# The link saves up no more than this while idle, so a pause in the repairer is time lost.
BURST_SECONDS = 0.005

Hold = Callable[[memoryview], None]


@contextmanager
def link(
    endpoint: str, rate: float | None, delay: float, upload_rate: float | None = None
) -> Iterator[str]:
    """One for all the nodes, with a limit on each direction."""
    with _running(_serve, 1, urlsplit(endpoint).port, rate, delay, upload_rate) as endpoints:
        yield endpoints[0]


def links(endpoint: str, count: int, rate: float) -> AbstractContextManager[list[str]]:
    """One for each node, with a limit on its bytes in and out together, as a disk has."""
    return _running(_serve_each, count, urlsplit(endpoint).port, rate)


@contextmanager
def _running(serve: Callable[..., None], count: int, *arguments: object) -> Iterator[list[str]]:
    """In a process of its own, to stay out of the repairer's GIL and CPU time."""
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=512))
            for _ in range(count)
        ]
        process = multiprocessing.get_context("spawn").Process(
            target=serve, args=(listeners, *arguments), daemon=True
        )
        process.start()
        try:
            # The process takes a second to start, which must not count against the first run.
            with socket.create_connection(listeners[0].getsockname()) as probe:
                probe.sendall(b"HEAD /healthz HTTP/1.0\r\n\r\n")
                probe.recv(1)
            yield [f"http://127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]
        finally:
            process.kill()
            process.join()


def _limit(rate: float | None) -> Hold:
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
    listeners: list[socket.socket],
    port: int,
    rate: float | None,
    delay: float,
    upload_rate: float | None,
) -> None:
    downward, limit_upload = _limit(rate), _limit(upload_rate)

    def upward(block: memoryview) -> None:
        if delay and block[:5] in (b"GET /", b"PUT /"):
            time.sleep(delay)
        limit_upload(block)

    _accept(listeners[0], port, upward, downward)


def _serve_each(listeners: list[socket.socket], port: int, rate: float) -> None:
    for listener in listeners:
        both_ways = _limit(rate)
        threading.Thread(target=_accept, args=(listener, port, both_ways, both_ways)).start()
    threading.Event().wait()


def _accept(listener: socket.socket, port: int, upward: Hold, downward: Hold) -> None:
    while True:
        client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        for way in ((client, server, upward), (server, client, downward)):
            threading.Thread(target=_relay, args=way, daemon=True).start()


def _relay(source: socket.socket, sink: socket.socket, hold: Hold) -> None:
    buffer = memoryview(bytearray(BLOCK))
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while size := source.recv_into(buffer):
            hold(buffer[:size])
            sink.sendall(buffer[:size])
        sink.shutdown(socket.SHUT_WR)
