"""Keep-alive connections to one endpoint, with the TLS and proxy settings that boto3 would use."""

import os
import socket
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import SplitResult, urlsplit

from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.utils import get_environ_proxies
from urllib3.util.ssltransport import SSLTransport

from coopmsr_s3._node.bucket import AttemptFailed, Trouble, Watch, raise_if_ours
from coopmsr_s3._node.http.compression import decompressed
from coopmsr_s3._node.http.response import Response
from coopmsr_s3._node.http.wire import Connection


class Connections:
    """Safe under threads. Each request has a connection to itself."""

    def __init__(self, endpoint: str, timeout: float, ca_bundle: str | None) -> None:
        self._origin = urlsplit(endpoint)
        self._timeout = timeout
        self._ca_bundle = ca_bundle
        self._idle: list[Connection] = []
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
    ) -> Iterator[Response]:
        """Yield the response with its body unread. What goes wrong raises AttemptFailed."""
        if self._forwarded:
            target = f"http://{self._origin.netloc}{target}"
            headers = {**headers, **self._proxy_headers}
        connection, response, reusable = self._take_idle(), None, False
        try:
            if connection:
                response = _ask_unless_stale(connection, method, target, headers, body, watch)
            if not (connection and response):
                was_resent, connection = bool(connection), self._connect()
                response = connection.ask(method, target, headers, body, watch)
                response = response._replace(was_resent=was_resent)
            yield decompressed(response) if "content-encoding" in response.headers else response
            reusable = connection.release()
        except TimeoutError:
            self._drop_idle()  # Whatever has swallowed this one may have the others too.
            cause = "timed out. Check the server, or raise [network] timeout"
            raise AttemptFailed(Trouble.SILENT, cause) from None
        except OSError as error:
            raise_if_ours(error)
            trouble = Trouble.UNREADABLE if response else Trouble.BROKEN
            cause = "dropped the connection. Check the server and the network"
            raise AttemptFailed(trouble, cause) from None
        finally:
            if connection and reusable and not self._closed:
                self._idle.append(connection)
            elif connection:
                connection.hang_up()

    def close(self) -> None:
        self._closed = True
        self._drop_idle()

    def _drop_idle(self) -> None:
        while connection := self._pop():
            connection.hang_up()

    def _pop(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _take_idle(self) -> Connection | None:
        while (connection := self._pop()) and not connection.is_open():
            connection.hang_up()
        return connection

    def _connect(self) -> Connection:
        try:
            return Connection(self._dial(), self._timeout)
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
        answer = Connection(channel, self._timeout).ask(
            "CONNECT", place, headers, None, lambda *_: None
        )
        if answer.status != 200:
            raise ConnectionRefusedError
        channel.settimeout(self._timeout)
        if isinstance(channel, ssl.SSLSocket):
            return SSLTransport(channel, tls, origin.hostname)
        return tls.wrap_socket(channel, server_hostname=origin.hostname)


def _ask_unless_stale(
    connection: Connection,
    method: str,
    target: str,
    headers: Mapping[str, str],
    body: bytes | memoryview | None,
    watch: Watch,
) -> Response | None:
    """A server may close an idle connection just as a request sets out, with a 408 or no word.
    That is no failure of the node, and each of our requests is safe to repeat.
    """
    try:
        response = connection.ask(method, target, headers, body, watch)
        if response.status != 408:
            return response
    except (ConnectionError, ssl.SSLError):
        if connection.has_answered:
            raise
    connection.hang_up()
    return None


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
