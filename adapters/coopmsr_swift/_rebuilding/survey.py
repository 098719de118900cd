"""Find out which nodes hold which archives of an object, and where the lost ones belong."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from coopmsr_swift._requests.errors import LateError, ServerError, with_retries
from coopmsr_swift._requests.patience import Patience
from coopmsr_swift._requests.servers import Helper, Holdings, Node, Servers, address

Job = Mapping[str, Any]
Answers = Mapping[int, Holdings | ServerError]  # by the ring's ids

_HOMES_ASKED = 3  # as many as Swift tries by default


@dataclass(frozen=True)
class Survey:
    helpers: Sequence[Helper]  # those of our own region first
    also_lost: Mapping[int, Node]  # other indexes that nobody has, and a node that can take each
    beyond_stock: bool  # Swift reads only the other primaries, and k needs more than those
    unheard: bool  # whether we went on without a primary's answer


class Surveyor:
    def __init__(self, daemon: Any, patience: Patience) -> None:
        self._daemon = daemon
        self._patience = patience
        self._without_filter: set[str] = set()

    def survey(self, servers: Servers, job: Job, target: Node) -> Survey:
        policy, partition = job["policy"], job["partition"]
        primaries = policy.object_ring.get_part_nodes(partition)
        others = [node for node in primaries if node["id"] != target["id"]]
        answers = self._ask(servers, others, {})
        on_primaries = _indexes(answers)
        unheard = any(isinstance(answer, LateError) for answer in answers.values())

        # With a twin to copy, nothing else needs to be found.
        gaps = [] if target["backend_index"] in on_primaries else primaries
        homes = [
            (index, self._homes(job, node))
            for node in gaps
            if (index := policy.get_backend_index(node["index"]))
            not in {target["backend_index"], *on_primaries}
        ]
        if homes:
            # As far as a proxy looks, and where a reconstructor puts each index.
            count = max(self._daemon.request_node_count(len(primaries)) - len(primaries), 0)
            further = [*islice(policy.object_ring.get_more_nodes(partition), count)]
            further += [node for _, nodes in homes for node in nodes]
            answers = self._ask(servers, (n for n in further if n["id"] != target["id"]), answers)
        if len(_indexes(answers)) < policy.ec_ndata:
            answers = self._ask(servers, [target], answers)  # a rebalance may have left it another

        held = _indexes(answers)
        also_lost: dict[int, Node] = {}
        for index, nodes in homes if _local_copy_is_current(answers) else ():
            if not held & {index, target["backend_index"]} and (home := _home(nodes, answers)):
                also_lost.setdefault(index, home)
        helpers = [helper for answer in _holdings(answers) for helper in answer.helpers]
        helpers.sort(key=lambda each: each.node.get("region") != job["local_dev"].get("region"))
        self._name_those_without_filter(helpers)
        beyond_stock = len(on_primaries) < policy.ec_ndata <= len(held)
        return Survey(helpers, also_lost, beyond_stock, unheard)

    def _homes(self, job: Job, primary: Node) -> list[Node]:
        """Where Swift may rebuild a primary's archive: on that node, and then on handoffs."""
        nodes = self._daemon._iter_nodes_for_frag(job["policy"], job["partition"], primary)
        return list(islice(nodes, _HOMES_ASKED))

    def _ask(self, servers: Servers, nodes: Iterable[Node], earlier: Answers) -> Answers:
        """An avoided node is asked too, but not waited for.

        Swift asks only the first lot of nodes, so later ones get no more than our patience.
        """
        new = {node["id"]: node for node in nodes if node["id"] not in earlier}
        awaited = {key for key, node in new.items() if not (earlier or self._patience.avoids(node))}

        def ask(key: int) -> Holdings:
            if self._patience.avoids(new[key]):  # it may be shedding load
                return servers.holdings(new[key])
            return with_retries(lambda: servers.holdings(new[key]))

        def enough(answers: Answers) -> bool:
            found = _indexes({**earlier, **answers})
            return len(found) >= servers.policy.ec_ndata or awaited <= answers.keys()

        return {**earlier, **self._patience.gather(new, ask, enough, servers.credit)}

    def _name_those_without_filter(self, helpers: Sequence[Helper]) -> None:
        lacking = {address(helper.node) for helper in helpers if not helper.filtered}
        for name in sorted(lacking - self._without_filter):
            self._daemon.logger.warning(
                "Helper %s lacks the filter egg:coopmsr#symbols, so rebuilds from it are slower. "
                "Run `coopmsr swift status` on that machine.",
                name,
            )
        self._without_filter |= lacking


def _holdings(answers: Answers) -> list[Holdings]:
    return [answer for _, answer in sorted(answers.items()) if isinstance(answer, Holdings)]


def _indexes(answers: Answers) -> set[int]:
    return {helper.index for answer in _holdings(answers) for helper in answer.helpers}


def _local_copy_is_current(answers: Answers) -> bool:
    """If not, other nodes are left to their own partners, who may have better to give them.

    A content type has a timestamp of its own, which a HEAD does not tell.
    """
    types = {answer.content_type for answer in _holdings(answers) if answer.helpers}
    return len(types) <= 1 and not any(answer.knows_newer for answer in _holdings(answers))


def _home(nodes: Sequence[Node], answers: Answers) -> Node | None:
    """Swift's rule: pass over a disk that is unmounted, but wait for a node that is down."""
    for node in nodes:
        if not isinstance(answer := answers.get(node["id"]), Holdings):
            break
        if answer.mounted:
            return node
    return None
