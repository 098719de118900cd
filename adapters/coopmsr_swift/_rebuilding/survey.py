"""Find out which nodes hold which archives of an object, and where the lost ones belong."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from eventlet import spawn
from eventlet.queue import Empty, LightQueue

from coopmsr_swift._rebuilding.servers import (
    Helper,
    Holdings,
    Node,
    ServerError,
    Servers,
    address,
    with_retries,
)

Job = Mapping[str, Any]
# Swift's list of where a primary's archive may be rebuilt: on that node, and then on handoffs.
Homes = Callable[[Any, int, Node], Iterable[Node]]

_HOMES_ASKED = 3  # as many as Swift tries by default


@dataclass(frozen=True)
class Survey:
    helpers: Sequence[Helper]  # those of our own region first
    also_lost: Mapping[int, Node]  # other indexes that nobody has, and a node that can take each


class Surveyor:
    """Asks all the nodes, without letting a hung one delay every object.

    Swift goes ahead at the first k answers. We want all of them, so the others get `grace` seconds
    more. A node that misses that is still asked next time, but not waited for until it answers.
    """

    def __init__(self, grace: float, homes: Homes) -> None:
        self._grace = grace
        self._homes = homes
        self._silent: set[str] = set()

    def survey(self, servers: Servers, job: Job, target: Node) -> Survey:
        policy, partition = job["policy"], job["partition"]
        primaries = policy.object_ring.get_part_nodes(partition)
        asked = {target["id"]}
        answers: dict[int, Holdings] = {}

        def ask(nodes: Iterable[Node]) -> None:
            new = {node["id"]: node for node in nodes if node["id"] not in asked}
            asked.update(new)
            self._collect(servers, new, answers, policy.ec_ndata)

        ask(primaries)
        # With a twin to copy, nothing else needs to be found.
        gaps = [] if target["backend_index"] in _indexes(answers) else primaries
        known = {target["backend_index"], *_indexes(answers)}
        homes = [
            (index, list(islice(self._homes(policy, partition, node), _HOMES_ASKED)))
            for node in gaps
            if (index := policy.get_backend_index(node["index"])) not in known
        ]
        if homes:
            # A proxy writes to the first handoffs, and a reconstructor to an index's own.
            first = islice(policy.object_ring.get_more_nodes(partition), policy.ec_nparity)
            ask([*first, *(node for _, nodes in homes for node in nodes)])

        held = _indexes(answers)
        also_lost: dict[int, Node] = {}
        for index, nodes in homes:
            if not held & {index, target["backend_index"]} and (home := _home(nodes, answers)):
                also_lost.setdefault(index, home)
        region = job["local_dev"].get("region")
        helpers = [helper for _, answer in sorted(answers.items()) for helper in answer.helpers]
        return Survey(sorted(helpers, key=lambda h: h.node.get("region") != region), also_lost)

    def _collect(
        self, servers: Servers, nodes: Mapping[int, Node], answers: dict[int, Holdings], k: int
    ) -> None:
        """Add to `answers` those of `nodes`. Both are keyed by the ring's ids."""
        arrivals = LightQueue()

        def ask(node: Node) -> None:
            answer = None
            try:
                answer = with_retries(lambda: servers.holdings(node))
                self._silent.discard(address(node))
            except ServerError:
                self._silent.add(address(node))
            finally:
                arrivals.put((node["id"], answer))

        for node in nodes.values():
            spawn(ask, node)

        pending = dict(nodes)
        deadline = None
        while pending:
            timeout = None
            if len(_indexes(answers)) >= k:
                deadline = deadline or time.monotonic() + self._grace
                hopeless = self._silent.issuperset(map(address, pending.values()))
                timeout = 0 if hopeless else max(deadline - time.monotonic(), 0)
            try:
                node_id, answer = arrivals.get(timeout=timeout)
            except Empty:
                self._silent.update(map(address, pending.values()))
                break
            del pending[node_id]
            if answer:
                answers[node_id] = answer


def _indexes(answers: Mapping[int, Holdings]) -> set[int]:
    return {helper.index for answer in answers.values() for helper in answer.helpers}


def _home(nodes: Sequence[Node], answers: Mapping[int, Holdings]) -> Node | None:
    """Swift's rule: pass over a disk that is unmounted, but wait for a node that is down."""
    for node in nodes:
        if node["id"] not in answers:
            break
        if answers[node["id"]].mounted:
            return node
    return None
