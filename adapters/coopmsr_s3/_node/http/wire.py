"""One connection, which carries one request at a time."""

import select
import socket
import ssl
import struct
import time
from collections.abc import Callable, Mapping
from typing import Any

from coopmsr_s3._node.bucket import Watch
from coopmsr_s3._node.http.response import BLOCK, Response, ResponseReader

_SEND_BLOCK = 1 << 20
_NESTED_SEND_BLOCK = 8 << 10  # What a socket that has room takes without a wait.
_TICK_SECONDS = 0.5
_FRESH_SECONDS = 0.25
_MOST_IDLE_SECONDS = 30  # Firewalls forget an idle connection, and tell neither end.


class Connection:
    """The channel is a socket, one with TLS, or TLS nested in the TLS of a proxy. A wait on it ends
    at each tick, so that an upload which stands still can look for an answer.
    """

    def __init__(self, channel: Any, timeout: float) -> None:
        self.idle_since = 0.0
        self.has_answered = False
        """Whether any byte has come since the last request began."""
        self._channel = channel
        self._timeout = timeout
        self._tick = max(0.001, min(timeout, _TICK_SECONDS))
        self._is_plain = type(channel) is socket.socket
        self._is_nested = not isinstance(channel, socket.socket)
        if self._is_plain:
            # Python's own timeout adds a poll to each call, and each gives the GIL away.
            tick = struct.pack("ll", 0, int(1e6 * self._tick))
            channel.settimeout(None)
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                channel.setsockopt(socket.SOL_SOCKET, option, tick)
        elif not self._is_nested:
            channel.settimeout(self._tick)

    def ask(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview | None,
        watch: Watch,
    ) -> Response:
        self._watch, self._has_uploaded, self.has_answered = watch, bool(body), False
        self._answer = ResponseReader(self._receive)
        lines = [
            f"{method} {target} HTTP/1.1",
            "User-Agent: coopmsr",
            "Accept-Encoding: identity",  # Never signed, since Google's front end changes it.
            *map(": ".join, headers.items()),
        ]
        if body is not None:
            lines.append(f"Content-Length: {len(body)}")
        head = ("\r\n".join(lines) + "\r\n\r\n").encode()
        try:
            if body and len(body) > BLOCK:
                self._is_sent = self._send(head) and self._send(body)
            else:
                self._is_sent = self._send(head + (body or b""))
        except (ConnectionError, ssl.SSLError):
            self._is_sent = False  # A server may refuse an upload, say why, and hang up.
        return self._answer.read_head(not self._is_sent)

    def release(self) -> bool:
        """End a request whose answer was read, and say whether another may follow."""
        answer = self._answer
        del self._answer, self._watch
        self.idle_since = time.monotonic()
        # A server that objects to an upload may have left the rest of it unread.
        may_have_unread = self._has_uploaded and (answer.status >= 300 or answer.has_body)
        return self._is_sent and answer.is_complete and answer.keeps_alive and not may_have_unread

    def is_open(self) -> bool:
        if (idle := time.monotonic() - self.idle_since) < _FRESH_SECONDS:
            return True
        # Between requests, all that can arrive is the end.
        return idle < _MOST_IDLE_SECONDS and not self._is_ready(select.POLLIN, 0)

    def hang_up(self) -> None:
        self._channel.close()

    def _receive(self, buffer: memoryview, all_of_it: bool) -> int:
        flags = socket.MSG_WAITALL if all_of_it and self._is_plain else 0
        started = time.monotonic()
        while True:
            try:
                count: int = self._channel.recv_into(buffer, len(buffer), flags) or 0
                break
            except (BlockingIOError, TimeoutError):
                if time.monotonic() - started >= self._timeout:
                    raise TimeoutError from None
        # The wait for the first byte says nothing of the link's speed.
        self._watch(count, time.monotonic() - started if self.has_answered else 0)
        self.has_answered |= count > 0
        return count

    def _send(self, content: bytes | memoryview) -> bool:
        """False if the server has answered before the end."""
        data, last_progress = memoryview(content), time.monotonic()
        while True:
            count = self._send_some(data)
            waited = time.monotonic() - last_progress
            if count:
                self._watch(count, waited)
                if not (data := data[count:]):
                    return True
                last_progress = time.monotonic()
            if waited > self._tick / 2 and self._has_answered_early():
                return False
            if not count and waited >= self._timeout:
                raise TimeoutError

    def _send_some(self, data: memoryview) -> int:
        """The bytes that went within a tick."""
        send: Callable[[memoryview], int] = self._channel.send
        if self._is_nested:  # It loses bytes in a write that times out, so none can be resumed.
            has_room = self._is_ready(select.POLLOUT, self._tick)
            return send(data[:_NESTED_SEND_BLOCK]) if has_room else 0
        try:
            return send(data[:_SEND_BLOCK])
        except (BlockingIOError, TimeoutError):
            return 0

    def _has_answered_early(self) -> bool:
        """It has to read: what arrives may be only a TLS ticket, or a 100 Continue."""
        answer, block = self._answer, memoryview(bytearray(BLOCK))
        timeout = self._channel.gettimeout()
        self._channel.settimeout(0)
        try:
            while answer.status < 300 and not answer.is_complete:
                count = self._channel.recv_into(block) or 0
                self.has_answered |= count > 0
                answer.feed(block[:count])
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return False
        finally:
            self._channel.settimeout(timeout)
        return True

    def _is_ready(self, event: int, seconds: float) -> bool:
        poll = select.poll()
        poll.register(self._channel, event)
        return bool(poll.poll(1000 * seconds))
