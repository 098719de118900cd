"""Keep-alive connections to one endpoint, with the TLS and proxy settings that boto3 would use.

Requests decide a repair's time. For a 16 KiB range, urllib3 alone takes a fifth of the CPU time
of boto3's `get_object`, and `http.client` a seventh, both mostly on headers. So llhttp parses, and
a body of known length goes straight from the socket to the caller's buffer.
"""

import os
import select
import socket
import ssl
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import SplitResult, urlsplit

from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.utils import get_environ_proxies
from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from urllib3.util.ssltransport import SSLTransport

from coopmsr_s3._node.bucket import AttemptFailed, Trouble, Watch, raise_if_ours

NOT_S3 = "does not answer as S3 does. Check the endpoint, and any proxy before it"

_BLOCK = 32 << 10
_SEND_BLOCK = 1 << 20
_MOST_FRAMING = 256 << 10  # Bytes of headers or chunk sizes between two of the body.
_TICK_SECONDS = 0.5
_FRESH_SECONDS = 0.25


class Connections:
    """Safe under threads. Each request has a connection to itself."""

    def __init__(self, endpoint: str, timeout: float, ca_bundle: str | None) -> None:
        self._origin = urlsplit(endpoint)
        self._timeout = timeout
        self._ca_bundle = ca_bundle
        self._idle: list[_Connection] = []
        self._closed = False
        proxies = ProxyConfiguration(get_environ_proxies(endpoint))
        proxy = proxies.proxy_url_for(endpoint)
        self._proxy = urlsplit(proxy) if proxy else None
        self._proxy_headers = proxies.proxy_headers_for(proxy) if proxy else {}
        self._forwarded = bool(proxy) and self._origin.scheme == "http"

    @contextmanager
    def exchange(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview | None,
        watch: Watch,
    ) -> Iterator["Response"]:
        """Yield the response with its body unread. What goes wrong raises AttemptFailed."""
        if self._forwarded:
            target = f"http://{self._origin.netloc}{target}"
            headers = {**headers, **self._proxy_headers}
        connection, response, reusable = self._take(), None, False
        try:
            response = connection.ask(method, target, headers, body, watch)
            yield response
            reusable = response.leaves_connection_usable
        except TimeoutError:
            cause = "timed out. Check the server, or raise [network] timeout"
            raise AttemptFailed(Trouble.SILENT, cause) from None
        except OSError as error:
            raise_if_ours(error)
            trouble = Trouble.UNREADABLE if response else Trouble.BROKEN
            cause = "dropped the connection. Check the server and the network"
            raise AttemptFailed(trouble, cause) from None
        finally:
            if reusable and not self._closed:
                connection.idle_since = time.monotonic()
                self._idle.append(connection)
            else:
                connection.hang_up()

    def close(self) -> None:
        self._closed = True
        while connection := self._pop():
            connection.hang_up()

    def _pop(self) -> "_Connection | None":
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _take(self) -> "_Connection":
        while connection := self._pop():
            if connection.is_open():
                return connection
            connection.hang_up()
        try:
            return _Connection(self._dial(), self._timeout)
        except (OSError, ValueError) as error:
            raise_if_ours(error)
            if isinstance(error, TimeoutError):
                cause = "timed out. Check the endpoint, or raise [network] timeout"
                raise AttemptFailed(Trouble.SILENT, cause) from None
            if isinstance(error, ssl.SSLError):
                cause = "failed the TLS handshake. Check the scheme and AWS_CA_BUNDLE"
            elif self._proxy:
                cause = "cannot be reached through the proxy. Check the proxy"
            else:
                cause = "cannot be reached. Check the endpoint and the server"
            raise AttemptFailed(Trouble.BROKEN, cause) from None

    def _dial(self) -> Any:
        hop = self._proxy or self._origin
        channel = socket.create_connection((hop.hostname, _port(hop)), self._timeout)
        try:
            channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if hop.scheme == "https":
                channel = _tls(self._ca_bundle).wrap_socket(channel, server_hostname=hop.hostname)
            return self._tunnel(channel) if self._proxy and not self._forwarded else channel
        except BaseException:
            channel.close()
            raise

    def _tunnel(self, channel: socket.socket) -> Any:
        origin, tls = self._origin, _tls(self._ca_bundle)
        place = origin.netloc if origin.port else f"{origin.netloc}:{_port(origin)}"
        headers = {"Host": place, **self._proxy_headers}
        answer = _Connection(channel, self._timeout).ask(
            "CONNECT", place, headers, None, lambda *_: None
        )
        if answer.status != 200:
            raise ConnectionRefusedError
        channel.settimeout(self._timeout)
        if isinstance(channel, ssl.SSLSocket):
            return SSLTransport(channel, tls, origin.hostname)
        return tls.wrap_socket(channel, server_hostname=origin.hostname)


class _Connection:
    def __init__(self, channel: Any, timeout: float) -> None:
        self.idle_since = 0.0
        self._channel = channel
        self._timeout = timeout
        self._is_plain = type(channel) is socket.socket
        if self._is_plain:
            # Python's own timeout adds a poll to each call, and each gives the GIL away.
            tick = struct.pack("ll", 0, int(1e6 * max(0.001, min(timeout, _TICK_SECONDS))))
            channel.settimeout(None)
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                channel.setsockopt(socket.SOL_SOCKET, option, tick)

    def ask(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview | None,
        watch: Watch,
    ) -> "Response":
        self._watch = watch
        lines = [
            f"{method} {target} HTTP/1.1",
            "User-Agent: coopmsr",
            *map(": ".join, headers.items()),
        ]
        if body is not None:
            lines.append(f"Content-Length: {len(body)}")
        head, is_cut_off = ("\r\n".join(lines) + "\r\n\r\n").encode(), False
        try:
            for part in [head, body] if body and len(body) > _BLOCK else [head + (body or b"")]:
                self._send(memoryview(part))
        except (BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            is_cut_off = True  # A server may refuse an upload before its end, and say why.
        self._has_answered = False
        return Response(self, is_cut_off)

    def receive(self, buffer: memoryview, *, all_of_it: bool = False) -> int:
        flags = socket.MSG_WAITALL if all_of_it and self._is_plain else 0
        count, seconds = self._timed(self._channel.recv_into, buffer, len(buffer), flags)
        # The wait for the first byte says nothing of the link's speed.
        self._watch(count, seconds if self._has_answered else 0)
        self._has_answered = True
        return count

    def is_open(self) -> bool:
        if time.monotonic() - self.idle_since < _FRESH_SECONDS:
            return True
        poll = select.poll()
        poll.register(self._channel, select.POLLIN)
        return not poll.poll(0)  # Between requests, all that can arrive is the end.

    def hang_up(self) -> None:
        self._channel.close()

    def _send(self, data: memoryview) -> None:
        while data:
            count, seconds = self._timed(self._channel.send, data[:_SEND_BLOCK])
            self._watch(count, seconds)
            data = data[count:]

    def _timed(self, call: Callable[..., int | None], *arguments: object) -> tuple[int, float]:
        started = time.monotonic()
        while True:
            try:
                return call(*arguments) or 0, time.monotonic() - started
            except BlockingIOError:
                if time.monotonic() - started >= self._timeout:
                    raise TimeoutError from None


class Response:
    """Header names are in lower case. `length` is the body's, if it is declared."""

    def __init__(self, connection: _Connection, is_cut_off: bool) -> None:
        self.status = 0
        self.headers: dict[str, str] = {}
        self.length: int | None = None
        self._connection = connection
        self._keeps_alive = not is_cut_off
        self._is_complete = False
        self._parsed = bytearray()
        self._unreceived = 0
        self._parser = HttpResponseParser(self)
        self._parse_until(lambda: self.status)

    @property
    def leaves_connection_usable(self) -> bool:
        return self._is_complete and self._keeps_alive

    def readinto(self, buffer: memoryview) -> int:
        """Return at least one byte, or none at the body's end. A body that is cut short raises."""
        if self.length is None:
            self._parse_until(lambda: self._parsed or self._is_complete)
        if count := min(len(buffer), len(self._parsed)):
            buffer[:count] = self._parsed[:count]
            del self._parsed[:count]
        elif not self._is_complete:
            if not (count := self._connection.receive(buffer[: self._unreceived], all_of_it=True)):
                raise ConnectionResetError
            self._unreceived -= count
            self._is_complete = not self._unreceived
        return count

    def _parse_until(self, done: Callable[[], object]) -> None:
        block, total = memoryview(bytearray(_BLOCK)), 0
        while not done():
            if not (count := self._connection.receive(block)):
                if not self.status or "transfer-encoding" in self.headers:
                    raise ConnectionResetError
                self._is_complete, self._keeps_alive = True, False
            try:
                self._parser.feed_data(block[:count])
            except (HttpParserError, HttpParserUpgrade):
                raise AttemptFailed(Trouble.BROKEN, NOT_S3) from None
            if (total := total + count) > _MOST_FRAMING:
                raise AttemptFailed(Trouble.BROKEN, NOT_S3)

    def on_message_begin(self) -> None:
        if self.status:
            raise ValueError("a second answer to one request")
        self.headers = {}

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.decode("latin-1").lower()] = value.decode("latin-1").strip()

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= 200:
            self.status = status
            self._keeps_alive &= self._parser.should_keep_alive()
            if declared := self.headers.get("content-length"):
                self.length = self._unreceived = int(declared)

    def on_body(self, content: bytes) -> None:
        self._parsed += content
        self._unreceived -= len(content)

    def on_message_complete(self) -> None:
        self._is_complete = bool(self.status)


@lru_cache(maxsize=4)
def _tls(ca_bundle: str | None) -> ssl.SSLContext:
    path = get_cert_path(ca_bundle or True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(**{"capath" if os.path.isdir(path) else "cafile": path})
    except OSError as error:
        raise_if_ours(error)
        cause = f"cannot be verified, as {path} holds no certificates. Check AWS_CA_BUNDLE"
        raise AttemptFailed(Trouble.REFUSED, cause) from None
    return context


def _port(url: SplitResult) -> int:
    return url.port or (443 if url.scheme == "https" else 80)
