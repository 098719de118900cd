"""Listens as asyncio would, for a process that must not have its loop or its threads."""

import errno
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def listening(host: str, port: int, backlog: int) -> Iterator[list[socket.socket]]:
    """A socket for each of the host's addresses that this machine has."""
    found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    sockets, absences = [], []
    with ExitStack() as stack:
        for family, _, _, _, address in dict.fromkeys(found):
            try:
                opened = socket.create_server(address, family=family, backlog=backlog)
            except OSError as error:
                if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
                absences.append(error)
            else:
                opened.setblocking(False)
                sockets.append(stack.enter_context(opened))
        if not sockets:
            raise absences[0]
        yield sockets
