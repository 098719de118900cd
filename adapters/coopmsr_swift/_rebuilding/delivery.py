"""One rebuilt archive on its way to a node, in a PUT like the one that ssync would make there."""

from typing import Any

from swift.common.request_helpers import is_sys_or_user_meta

from coopmsr_swift._rebuilding.servers import INDEX, Node, Servers, unexpected, with_retries


class Delivery:
    """Its methods raise `ServerError`. A node stores nothing of an archive that is cut short."""

    def __init__(self, servers: Servers, node: Node, index: int) -> None:
        self.node = node
        self.index = index
        self._servers = servers
        self._connection: Any = None

    def open(self) -> bool:
        """Return False if the node has this archive by now, or something newer."""
        return with_retries(self._offer)

    def send(self, fragment: bytes) -> None:
        with self._servers.failures_as_errors():
            self._connection.send(fragment)

    def finish(self, timeout: float) -> None:
        """Wait until the node has made the archive durable."""
        with self._servers.failures_as_errors(timeout):
            response = self._connection.getresponse()
            response.read()
        if response.status != 201:
            raise unexpected(response, "the PUT")

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def _offer(self) -> bool:
        self.close()
        with self._servers.failures_as_errors():
            self._connection = self._servers.connect(self.node, "PUT", self._headers())
            response = self._connection.getexpect()
        response.close()
        if response.status not in (100, 409):
            raise unexpected(response, "the PUT")
        return bool(response.status == 100)

    def _headers(self) -> dict[str, str]:
        # The ETag is the MD5 of the local archive. The node works out that of the new one.
        metadata = {
            name: str(value)
            for name, value in self._servers.metadata.items()
            if name.lower() not in ("name", "etag")
        }
        to_keep = [name for name in metadata if not is_sys_or_user_meta("object", name)]
        return metadata | {
            INDEX: str(self.index),
            "X-Backend-Ssync-Frag-Index": str(self.index),
            "X-Backend-Replication-Headers": " ".join(to_keep),
            "Expect": "100-continue",
        }
