"""Have corrupt archives quarantined, in the background, since their disks may be slow too.

A server checks an archive only if it is read from its start.
"""

from contextlib import closing, suppress
from copy import copy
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

_READS_AT_ONCE = 16


class Quarantine:
    def __init__(self, daemon: Any) -> None:
        self._daemon = daemon  # whose logger Swift replaces in each worker
        self._pool = GreenPool()
        self._under_way: dict[Servers, Helper] = {}

    def request(self, servers: Servers, helper: Helper) -> None:
        own = copy(servers)  # so that each read counts its own bytes
        own.bytes_fetched = 0
        self._under_way[own] = helper
        if len(self._under_way) > _READS_AT_ONCE:
            self._end(own, "too many others are still being read")
        else:
            self._pool.spawn_n(self._read, own, helper)

    def wait(self, seconds: float) -> None:
        with Timeout(seconds, False):
            self._pool.waitall()
        for servers in list(self._under_way):
            self._end(servers, "the pass has ended")

    def _read(self, servers: Servers, helper: Helper) -> None:
        try:
            with suppress(ArchiveGoneError):
                with_retries(partial(_read_through, servers, helper))
        except ServerError as error:
            self._end(servers, str(error))
        finally:
            self._end(servers)

    def _end(self, servers: Servers, failure: str | None = None) -> None:
        """Only the first call for a read counts."""
        if helper := self._under_way.pop(servers, None):
            logger = self._daemon.logger
            logger.update_stats("coopmsr.bytes.fetched", servers.bytes_fetched)
            if failure:
                logger.warning(
                    "Leaving %s of %s for the auditor: %s", helper, servers.name, failure
                )


def _read_through(servers: Servers, helper: Helper) -> None:
    """A server hangs up at the fragment that it rejects. The next try then finds no archive."""
    size = 0
    with closing(servers.get(helper)) as response:
        while block := servers.receive(response):
            size += len(block)
    if size < servers.archive_size:
        raise TransientError("cut its response short")
