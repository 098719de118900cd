"""Keep-alive connections to one endpoint, with the TLS and proxy settings that boto3 would use.

`http.client` takes an eighth of the CPU of boto3's request path, and two thirds of urllib3's, and
it reads a body straight into the caller's buffer.
"""

import errno
import http.client
import io
import os
import select
import socket
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import SplitResult, urlsplit

from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.utils import get_environ_proxies
from urllib3.util.ssltransport import SSLTransport

from coopmsr_s3._node.bucket import AttemptFailed, Trouble, Watch

_SEND_BLOCK = 1 << 20
_OUR_OWN_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)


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
    ) -> Iterator[http.client.HTTPResponse]:
        """Yield the response with its body unread. What goes wrong raises AttemptFailed."""
        if self._forwarded:
            target = f"http://{self._origin.netloc}{target}"
            headers = {**headers, **self._proxy_headers}
        connection, response, reusable = self._take(), None, False
        try:
            response = connection.ask(method, target, headers, body, watch)
            yield response
            reusable = response.isclosed() and not (response.will_close or connection.cut_off)
        except TimeoutError:
            cause = "timed out. Check the server, or raise [network] timeout"
            raise AttemptFailed(Trouble.SILENT, cause) from None
        except (OSError, http.client.HTTPException) as error:
            _raise_if_ours(error)
            trouble = Trouble.UNREADABLE if response else Trouble.BROKEN
            cause = "dropped the connection. Check the server and the network"
            raise AttemptFailed(trouble, cause) from None
        finally:
            if reusable and not self._closed:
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
            return _Connection(self._dial())
        except (OSError, ValueError, http.client.HTTPException) as error:
            _raise_if_ours(error)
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
        answer = _Connection(channel).ask("CONNECT", place, headers, None, lambda *_: None)
        if answer.status != http.client.OK:
            raise ConnectionRefusedError
        if isinstance(channel, ssl.SSLSocket):
            return SSLTransport(channel, tls, origin.hostname)
        return tls.wrap_socket(channel, server_hostname=origin.hostname)


class _Connection:
    """Stands in for the socket that `http.client` uses, in order to watch each send and receive."""

    def __init__(self, channel: Any) -> None:
        self.cut_off = False
        self._channel = channel
        self._poll = select.poll()
        self._poll.register(channel, select.POLLIN)

    def ask(
        self, method: str, target: str, headers: Mapping[str, str], body: Any, watch: Watch
    ) -> http.client.HTTPResponse:
        self._watch = watch
        client = http.client.HTTPConnection("")
        client.sock = self
        try:
            client.request(method, target, body, headers)
        except (BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            self.cut_off = True  # A server may refuse an upload before its end, and say why.
        finally:
            client.sock = None
        response = http.client.HTTPResponse(self, method=method)  # type: ignore[arg-type]
        response.begin()
        return response

    def is_open(self) -> bool:
        return not self._poll.poll(0)  # Between requests, all that can arrive is the end.

    def hang_up(self) -> None:
        self._channel.close()

    def sendall(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            started = time.monotonic()
            count = self._channel.send(rest[:_SEND_BLOCK])
            self._watch(count, time.monotonic() - started)
            rest = rest[count:]

    def makefile(self, _mode: str) -> io.BufferedReader:
        return io.BufferedReader(_WatchedReader(self._channel, self._watch))


class _WatchedReader(io.RawIOBase):
    def __init__(self, channel: Any, watch: Watch) -> None:
        self._channel = channel
        self._watch = watch
        self._is_first = True

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        started = time.monotonic()
        count: int = self._channel.recv_into(buffer)
        # The wait for the first byte says nothing of the link's speed.
        self._watch(count, 0 if self._is_first else time.monotonic() - started)
        self._is_first = False
        return count


@lru_cache(maxsize=4)
def _tls(ca_bundle: str | None) -> ssl.SSLContext:
    path = get_cert_path(ca_bundle or True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(**{"capath" if os.path.isdir(path) else "cafile": path})
    except OSError as error:
        _raise_if_ours(error)
        cause = f"cannot be verified, as {path} holds no certificates. Check AWS_CA_BUNDLE"
        raise AttemptFailed(Trouble.REFUSED, cause) from None
    return context


def _port(url: SplitResult) -> int:
    return url.port or (443 if url.scheme == "https" else 80)


def _raise_if_ours(error: Exception) -> None:
    if isinstance(error, OSError) and error.errno in _OUR_OWN_FAULTS:
        raise OSError(error.errno, f"{error.strerror} on this machine") from None
