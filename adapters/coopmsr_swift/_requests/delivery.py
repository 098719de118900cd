"""One rebuilt archive on its way to a node, in the PUT and POST that ssync would make there."""

from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

from swift.common.request_helpers import is_sys_or_user_meta

from coopmsr_swift._requests.errors import ServerError, StalledError, unexpected, with_retries
from coopmsr_swift._requests.servers import INDEX, Node, Servers

_LAST_TRY_SECONDS = 0.5


class Delivery:
    """Its methods raise `ServerError`. A node stores nothing of an archive that is cut short."""

    def __init__(self, servers: Servers, node: Node, index: int) -> None:
        self.node = node
        self.index = index
        self.stored = False
        self.posted = False
        self._servers = servers
        self._connection: Any = None

    def open(self) -> bool:
        """Return False if the node has this archive by now, or something newer."""
        return with_retries(self._offer)

    def send(self, fragment: bytes, timeout: float) -> None:
        with self._servers.failures_as_errors(timeout):
            self._connection.send(fragment)

    def finish(self, timeout: float) -> None:
        """Wait until the node has made the archive durable, and add what was POSTed since."""
        try:
            self._commit(timeout)
        except ServerError as error:
            # It may be only the answer that is lost. But a stall is not sat out twice.
            with suppress(ServerError):
                self._post(_LAST_TRY_SECONDS if isinstance(error, StalledError) else None)
            raise
        self._post()

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def _offer(self) -> bool:
        self.close()
        # The ETag is the MD5 of the local archive. The node works out that of the new one.
        metadata = {
            name: value
            for name, value in self._servers.metadata.items()
            if name.lower() not in ("name", "etag")
        }
        headers = {"Expect": "100-continue"} | self._headers(metadata | {INDEX: self.index})
        with self._servers.failures_as_errors():
            self._connection = self._servers.connect(self.node, "PUT", headers)
            response = self._connection.getexpect()
        response.close()
        if response.status not in (100, 409):
            raise unexpected(response, "the PUT")
        return bool(response.status == 100)

    def _commit(self, timeout: float) -> None:
        with closing(self), self._servers.failures_as_errors(timeout):
            response = self._connection.getresponse()
            response.read()
        if response.status != 201:
            raise unexpected(response, "the PUT")
        self.stored = True

    def _post(self, timeout: float | None = None) -> None:
        def attempt() -> None:
            headers = self._headers(self._servers.posted_metadata)
            with self._servers.failures_as_errors(timeout):
                response = self._servers.connect(self.node, "POST", headers).getresponse()
            response.close()
            if response.status not in (202, 404, 409):  # the last two: it knows something newer
                raise unexpected(response, "the POST of its metadata")

        if self._servers.posted_metadata:
            with_retries(attempt)
            self.posted = True

    def _headers(self, metadata: Mapping[str, Any]) -> dict[str, str]:
        to_keep = [name for name in metadata if not is_sys_or_user_meta("object", name)]
        return {
            "X-Backend-Ssync-Frag-Index": str(self.index),
            "X-Backend-Replication-Headers": " ".join(to_keep),
        } | {name: str(value) for name, value in metadata.items()}
