"""Have corrupt archives quarantined, in the background, since their disks may be slow too.

A server checks an archive only if it is read from its start.
"""

from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

from eventlet import GreenPool, Timeout

from coopmsr_swift._requests.errors import (
    ArchiveGoneError,
    ServerError,
    TransientError,
    with_retries,
)
from coopmsr_swift._requests.servers import Helper, Servers

_OBJECTS_AT_ONCE = 16


class Quarantine:
    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._pool = GreenPool(_OBJECTS_AT_ONCE)

    def request(self, servers: Servers, helpers: Sequence[Helper]) -> None:
        if self._pool.free():
            self._pool.spawn_n(self._read_each, servers, helpers)
        else:
            for helper in helpers:
                self._give_up(servers, helper, "too many others are still being read")

    def wait(self, seconds: float) -> None:
        with Timeout(seconds, False):
            self._pool.waitall()
        if count := self._pool.running():
            self._logger.warning("Leaving %d corrupt object(s) for the auditor", count)

    def _read_each(self, servers: Servers, helpers: Sequence[Helper]) -> None:
        counted = servers.bytes_fetched
        for helper in helpers:
            try:
                with suppress(ArchiveGoneError):
                    with_retries(partial(_read_through, servers, helper))
            except ServerError as error:
                self._give_up(servers, helper, str(error))
        self._logger.update_stats("coopmsr.bytes.fetched", servers.bytes_fetched - counted)

    def _give_up(self, servers: Servers, helper: Helper, reason: str) -> None:
        self._logger.warning("Leaving %s of %s for the auditor: %s", helper, servers.name, reason)


def _read_through(servers: Servers, helper: Helper) -> None:
    """A server hangs up at the fragment that it rejects. The next try then finds no archive."""
    size = 0
    with closing(servers.get(helper)) as response:
        while block := servers.receive(response):
            size += len(block)
    if size < servers.archive_size:
        raise TransientError("cut its response short")
