"""What the supervisor and a worker say to each other, over a pair of sockets."""

import pickle
import select
import socket
import struct
from collections import deque
from enum import Enum, auto
from typing import Any

_LENGTH = struct.Struct("I")
_MOST_READ = 64 << 10


class Say(Enum):
    """The first item of a message. The comments give the others."""

    # The supervisor:
    CLIENT = auto()  # Whether to serve or refuse it. Its descriptor comes along.
    ANSWER = auto()  # A question's number, and yes or no.
    # A worker:
    READY = auto()
    FAILED = auto()  # The exception that kept it from starting.
    LEAVING = auto()
    CLIENT_GONE = auto()  # Whether it was served.
    TAKE = auto()  # A question's number, and an amount of memory.
    WITHDRAW = auto()  # The number of a TAKE, which is then answered at once.
    GROW = auto()  # A question's number, the amount held, and the amount wanted.
    SHRINK = auto()  # The amount held, and the amount to keep.


Message = tuple[Any, ...]


class Link:
    """On a socket that does not block, `flush` must follow while it `has_unsent`."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        self._unsent: deque[tuple[bytes, socket.socket | None]] = deque()
        self._unread = b""
        self._descriptors: deque[int] = deque()

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    @property
    def has_unread(self) -> bool:
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        return bool(poll.poll(0))

    def send(self, *message: object, client: socket.socket | None = None) -> None:
        """The `client` is closed here once it has gone."""
        data = pickle.dumps(message)
        self._unsent.append((_LENGTH.pack(len(data)) + data, client))
        self.flush()

    def flush(self) -> None:
        while self._unsent:
            data, client = self._unsent[0]
            try:
                if client:
                    sent = socket.send_fds(self.socket, [data], [client.fileno()])
                else:
                    sent = self.socket.send(data)
            except ConnectionError:
                sent = len(data)  # `receive` tells that the other end has gone.
            except OSError:
                return  # It is full, or the system has too many descriptors under way.
            self._unsent.popleft()
            if client:
                client.close()
            if sent < len(data):
                self._unsent.appendleft((data[sent:], None))

    def receive(self) -> list[Message]:
        """Raises EOFError once the other end has gone."""
        try:
            data, descriptors, _, _ = socket.recv_fds(self.socket, _MOST_READ, 1)
        except ConnectionError:
            raise EOFError from None
        if not data:
            raise EOFError
        self._descriptors += descriptors
        data, messages = self._unread + data, []
        while len(data) >= _LENGTH.size:
            if len(data) < (end := _LENGTH.size + _LENGTH.unpack_from(data)[0]):
                break
            messages.append(pickle.loads(data[_LENGTH.size : end]))
            data = data[end:]
        self._unread = data
        return messages

    def take_client(self) -> socket.socket | None:
        """That of a CLIENT. None if this process had no descriptor left for it."""
        if not self._descriptors:
            return None
        client = socket.socket(fileno=self._descriptors.popleft())
        client.set_inheritable(False)
        return client

    def close(self) -> None:
        self.socket.close()
        for _, client in self._unsent:
            if client:
                client.close()
