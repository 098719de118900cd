"""A TCP proxy in front of the object servers, which counts bytes and can inject faults."""

import contextlib
import re
import socket
import socketserver
import struct
import threading
import time
from dataclasses import dataclass

GOOD_START = 600_000  # more than the bytes by which the reconstructor judges a helper's speed
CONTINUE_SIZE = len(b"HTTP/1.1 100 Continue\r\n\r\n")  # what precedes the answer to a PUT


@dataclass
class Exchange:
    """One connection. Swift's daemons open one for each request."""

    method: str
    device: str
    head: bytes
    sent: int = 0
    received: int = 0
    tail: bytes = b""  # of the response
    upload: bytes = b""  # its beginning

    @property
    def range_count(self):
        match = re.search(rb"\r\nRange: bytes=([^\r]*)", self.head, re.IGNORECASE)
        return match[1].count(b",") + 1 if match else 0


@dataclass
class Fault:
    """What happens to a request.

    It is altered, or answered with `status`. Or its response stops `after` so many bytes, and then
    hangs, is reset or is closed. Or its body is cut off `upload_after` so many, or is read no
    further if it hangs. Or its response starts well, and then each 64 KiB waits for a `pause`.
    """

    after: int | None = None
    pause: float = 0
    hang: bool = False
    reset: bool = False
    upload_after: int | None = None
    status: int | None = None
    rewrite: tuple[bytes, bytes] | None = None


class ReplicationLink(socketserver.ThreadingTCPServer):
    """Requests for the devices in `unfiltered` go to a server that lacks the filter."""

    request_queue_size = 128

    def __init__(self, server_port, unfiltered_port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.port = self.server_address[1]
        self.server_port = server_port
        self.unfiltered_port = unfiltered_port
        self.lock = threading.Lock()
        self._free_at = 0.0
        self.stalls_end = threading.Event()
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def reset(self):
        self.stalls_end.set()
        self.stalls_end = threading.Event()
        self.exchanges = []
        self.unfiltered = ()
        self.fault = lambda exchange: None
        self.bytes_per_second = None

    def reads(self):
        return [each for each in self.exchanges if each.method in ("GET", "HEAD")]

    def of(self, method):
        return [each for each in self.exchanges if each.method == method]

    def total_traffic(self):
        """Every byte of every request, so with the delivery."""
        return sum(each.sent + each.received for each in self.exchanges)

    def traffic(self):
        """Every byte of the reads, in both directions, with HTTP headers and framing."""
        return sum(each.sent + each.received for each in self.reads())

    def pace(self, size):
        """Hold back some bytes so that both directions together keep to `bytes_per_second`."""
        if self.bytes_per_second:
            with self.lock:
                now = time.monotonic()
                # A little credit makes up for sleeps that overshoot.
                self._free_at = max(self._free_at, now - 0.005) + size / self.bytes_per_second
                delay = self._free_at - now
            time.sleep(max(delay, 0))

    def shutdown_request(self, request):
        request.close()  # with no orderly shutdown first, which would hide a reset

    def close(self):
        self.stalls_end.set()
        self.shutdown()
        self.server_close()


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        link, client = self.server, self.request
        head = b""
        while b"\r\n\r\n" not in head:
            if not (chunk := _receive(client)):
                return
            head += chunk
        method, path, _ = head.decode("latin-1").split(" ", 2)
        exchange = Exchange(method, path.split("/")[1], head, received=len(head))
        with link.lock:
            link.exchanges.append(exchange)
        fault = link.fault(exchange) or Fault()
        if fault.status:
            client.sendall(b"HTTP/1.1 %d Fault\r\nContent-Length: 0\r\n\r\n" % fault.status)
            return
        if fault.rewrite:
            head = re.sub(*fault.rewrite, head)

        port = link.unfiltered_port if exchange.device in link.unfiltered else link.server_port
        with socket.create_connection(("127.0.0.1", port)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            server.sendall(head)
            responses = threading.Thread(target=self._respond, args=(server, exchange, fault))
            responses.start()
            with contextlib.suppress(OSError):
                while chunk := _receive(client):
                    exchange.received += len(chunk)
                    exchange.upload += chunk[: max(4096 - len(exchange.upload), 0)]
                    if fault.upload_after is not None and exchange.received > fault.upload_after:
                        if fault.hang:
                            link.stalls_end.wait()
                        break
                    link.pace(len(chunk))
                    server.sendall(chunk)
            _hang_up(server)
            responses.join()

    def _respond(self, server, exchange, fault):
        stalls_end = self.server.stalls_end
        with contextlib.suppress(OSError):
            while chunk := _receive(server):
                if fault.after is not None:
                    chunk = chunk[: fault.after - exchange.sent]
                if fault.pause and exchange.sent > GOOD_START:
                    stalls_end.wait(fault.pause * len(chunk) / (1 << 16))
                self.server.pace(len(chunk))
                exchange.sent += len(chunk)
                exchange.tail = (exchange.tail + chunk[-100:])[-100:]
                self.request.sendall(chunk)
                if exchange.sent == fault.after:
                    break
        if fault.reset:
            # This wakes the other thread, and the close that follows sends a reset.
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.request.shutdown(socket.SHUT_RD)
        elif not fault.hang:
            _hang_up(self.request)


def _receive(end):
    try:
        return end.recv(1 << 16)
    except OSError:
        return b""


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
