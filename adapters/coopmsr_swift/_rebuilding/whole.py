"""The stock path, from k whole archives, with its failures kept from ending the ssync session."""

from collections.abc import Generator, Iterator
from itertools import chain, islice
from typing import Any

from pyeclib.ec_iface import ECDriverError

from coopmsr_swift._rebuilding.transfer import Transfer
from coopmsr_swift._requests.servers import Node, Servers

_REBUILT = "coopmsr.archives.stock"


def begin(
    fragments: Iterator[bytes], servers: Servers, logger: Any
) -> tuple[Iterator[bytes], bool]:
    """Rebuild the first of Swift's `fragments` now. Return them all, and whether that was all.

    Both this and the iterator raise `ECDriverError` if a helper is corrupt or stops short.
    """
    checked = _checked(fragments, servers, logger)
    first = list(islice(checked, 1))
    return chain(first, checked), sum(map(len, first)) == servers.archive_size


def for_session(fragments: Iterator[bytes], logger: Any) -> Iterator[bytes]:
    """The session confirms no single archive, so one counts when it is sent."""
    yield from fragments
    logger.increment(_REBUILT)


class WholeTransfer(Transfer):
    def __init__(
        self, daemon: Any, servers: Servers, target: Node, fragments: Iterator[bytes]
    ) -> None:
        """Raises `UseStockPath` if the node refuses a PUT beside the session."""
        super().__init__(daemon, servers, target, {})
        self._fragments = fragments
        self._open()

    def run(self) -> None:
        self._deliver({self.first.index: fragment} for fragment in self._fragments)
        if self._deliveries:
            self._logger.increment(_REBUILT)


def _checked(
    fragments: Iterator[bytes], servers: Servers, logger: Any
) -> Generator[bytes, None, None]:
    """Count these too, so that the ratio of the two counters is the policy's real saving."""
    size = 0
    try:
        while size < servers.archive_size:
            if not (fragment := next(fragments, None)):
                raise ECDriverError("a helper stopped short")
            size += len(fragment)
            yield fragment
    finally:
        logger.update_stats("coopmsr.bytes.fetched", servers.policy.ec_ndata * size)
        logger.update_stats("coopmsr.bytes.stock", servers.policy.ec_ndata * size)
