"""Collects what Swift sends to syslog or statsd."""

import queue
import socket
import threading

_MARK = b"\0mark"
_STOP = b"\0stop"


class UDPLog:
    def __init__(self):
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._socket.bind(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self._lines = []
        self._batches = queue.Queue()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def take(self):
        """Return everything that was sent since the last call."""
        self._socket.sendto(_MARK, ("127.0.0.1", self.port))
        return self._batches.get(timeout=60)

    def close(self):
        self._socket.sendto(_STOP, ("127.0.0.1", self.port))
        self._listener.join(60)
        self._socket.close()

    def _listen(self):
        while (datagram := self._socket.recv(1 << 16)) != _STOP:
            if datagram == _MARK:
                self._batches.put(self._lines)
                self._lines = []
            else:
                self._lines.append(datagram.decode(errors="replace").rstrip("\0"))
