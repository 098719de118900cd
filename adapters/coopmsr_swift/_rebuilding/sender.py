"""Swift's ssync sender, with our archives travelling beside its session and not in it.

An archive that stops short inside a session ends it, for every object of the partition. The
session still finds what is missing, carries the rest, and holds the node's replication lock.
"""

import time
from contextlib import closing
from typing import Any

from swift.obj.ssync_sender import Sender as StockSender

from coopmsr_swift._rebuilding.transfer import Transfer

_KEEP_ALIVE_SECONDS = 1


class Sender(StockSender):  # type: ignore[misc]
    _last_sign_of_life = 0.0

    def send_put(self, connection: Any, url_path: str, df: Any, durable: bool = True) -> None:
        if not isinstance(df, Transfer):
            super().send_put(connection, url_path, df, durable)
            return
        with closing(df.steps()) as steps:
            for _ in steps:
                self._keep_alive(connection)

    def _keep_alive(self, connection: Any) -> None:
        """The receiver hangs up on a session that is idle for its `client_timeout`.

        It has no empty message, but takes a POST to no object for a success. One so old could
        change nothing in any case.
        """
        if time.monotonic() - self._last_sign_of_life >= _KEEP_ALIVE_SECONDS:
            headers = {"X-Timestamp": "0000000001.00000"}
            self.send_subrequest(connection, "POST", "/.coopmsr/keep/alive", headers, None)
            self._last_sign_of_life = time.monotonic()
