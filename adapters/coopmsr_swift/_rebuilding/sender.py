"""Swift's ssync sender, with our archives travelling beside its session and not in it.

An archive that stops short inside a session ends it, for every object of the partition. The
session still finds what is missing, carries the rest, and holds the node's replication lock.
"""

from contextlib import closing
from typing import Any

from eventlet import Timeout, spawn
from eventlet.event import Event
from swift.common.exceptions import DiskFileError, MessageTimeout, ReplicationException
from swift.obj.ssync_sender import Sender as StockSender

from coopmsr_swift._rebuilding.transfer import Transfer
from coopmsr_swift._requests.errors import ServerError, StalledError

_KEEP_ALIVE_SECONDS = 1


class Sender(StockSender):  # type: ignore[misc]
    _already_posted: str | None = None

    def send_put(self, connection: Any, url_path: str, df: Any, durable: bool = True) -> None:
        if not isinstance(df, Transfer):
            super().send_put(connection, url_path, df, durable)
            return
        with closing(df):
            stand_in = _StandIn(connection, url_path, self.daemon.node_timeout)
            try:
                df.run()
            finally:
                stand_in.end(failed=isinstance(df.failure, ServerError))
        if isinstance(df.failure, StalledError):
            # As Swift does, or each further object would wait as long.
            raise ReplicationException(f"stalled on the PUT of {url_path}")
        if df.failure:
            raise DiskFileError("Unable to reconstruct EC archive")
        self._already_posted = url_path if df.first.posted else None

    def send_post(self, connection: Any, url_path: str, df: Any) -> None:
        if url_path != self._already_posted:  # the receiver would count a 409 as a failure
            super().send_post(connection, url_path, df)


class _StandIn:
    """A request in the session, for one archive that travels beside it.

    It is a POST to no object, which the receiver takes for a success, or without its timestamp for
    a failure. So `replication_failure_threshold` and `_ratio` count the archive as they would have.

    The receiver hangs up on a session that is idle for its `client_timeout`, and has no empty
    message. So the request grows by a header each second.
    """

    def __init__(self, connection: Any, url_path: str, timeout: float) -> None:
        self._connection = connection
        self._timeout = timeout
        self._send(f"POST /.coopmsr/delivery{url_path}\r\n")
        self._ended = Event()
        self._keeper = spawn(self._keep_alive)

    def end(self, failed: bool) -> None:
        self._ended.send(True)
        if error := self._keeper.wait():
            raise error
        # One so old could change nothing in any case.
        self._send("\r\n" if failed else "X-Timestamp: 0000000001.00000\r\n\r\n")

    def _keep_alive(self) -> BaseException | None:
        try:
            while not self._ended.wait(_KEEP_ALIVE_SECONDS):
                self._send("X-Wait: 1\r\n")
        except (OSError, Timeout) as error:
            return error
        return None

    def _send(self, text: str) -> None:
        with MessageTimeout(self._timeout, "send beside the session"):
            self._connection.send(b"%x\r\n%s\r\n" % (len(text), text.encode("ascii")))
