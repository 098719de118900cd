"""Find out which nodes hold which archives of an object."""

import time
from collections.abc import Sequence

from eventlet import spawn
from eventlet.queue import Empty, LightQueue

from coopmsr_swift._servers import Helper, HelperError, Node, Servers


class Surveyor:
    """Asks all the nodes, without letting a hung one delay every object.

    Swift goes ahead at the first k answers. We want all of them, so the others get `grace` seconds
    more. A node that misses that is still asked next time, but not waited for until it answers.
    """

    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._silent: set[tuple[str, int, str]] = set()

    def find_helpers(self, servers: Servers, nodes: Sequence[Node], k: int) -> list[Helper]:
        """Return the helpers among `nodes`, in the same order."""
        answers = LightQueue()

        def ask(position: int) -> None:
            index = None
            try:
                index = servers.find_index(nodes[position])
                self._silent.discard(_address(nodes[position]))
            except HelperError:
                pass
            finally:
                answers.put((position, index))

        for position in range(len(nodes)):
            spawn(ask, position)

        pending = set(range(len(nodes)))
        indexes: dict[int, int] = {}
        deadline = None
        while pending:
            timeout = None
            if len(set(indexes.values())) >= k:
                deadline = deadline or time.monotonic() + self._grace
                hopeless = all(_address(nodes[position]) in self._silent for position in pending)
                timeout = 0 if hopeless else max(deadline - time.monotonic(), 0)
            try:
                position, index = answers.get(timeout=timeout)
            except Empty:
                self._silent.update(_address(nodes[position]) for position in pending)
                break
            pending.remove(position)
            if index is not None:
                indexes[position] = index
        return [Helper(nodes[position], index) for position, index in sorted(indexes.items())]


def _address(node: Node) -> tuple[str, int, str]:
    return node["replication_ip"], node["replication_port"], node["device"]
