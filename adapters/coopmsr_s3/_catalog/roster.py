"""The nodes as one operation sees them: who answers, and whether each is who the config says."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, wait
from typing import TypeVar

from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError, Damaged, NodeFailure, UnavailableError
from coopmsr_s3._format.documents import FORMAT, MAX_LABEL_SIZE, Label, checksum
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.connection import Connections
from coopmsr_s3._node.node import Node
from coopmsr_s3._reports import Problem, ProblemLog

R = TypeVar("R")

PATIENCE = 2.0
"""Seconds that a reader waits for a node that it can do without."""


class Nodes(list[Node]):
    """The nodes of a config, with the connections that they share."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._connections = Connections(config)
        super().__init__(Node(i, config, self._connections) for i in range(len(config.node)))

    def close(self) -> None:
        for node in self:
            node.close()
        self._connections.close()


class Roster:
    """A node that fails is `down` for the rest of the operation. It is never taken for empty."""

    def __init__(self, nodes: Nodes, log: ProblemLog) -> None:
        self.nodes = nodes
        self.config = nodes.config
        self.k = nodes.config.code.k
        self.log = log
        self.down: dict[int, str] = {}
        self.blank: set[int] = set()
        self.store_id: str | None = None
        self._formats: dict[int, int] = {}
        for node in nodes:
            node.reads.reset()
            node.writes.reset()

    @property
    def up(self) -> list[int]:
        return [node.index for node in self.nodes if node.index not in self.down]

    def mark_down(self, index: int, cause: object) -> None:
        self.down[index] = str(cause)
        self.log.add(unreachable(self.nodes[index], cause))

    def require(self, count: int, action: str) -> None:
        if len(self.up) < count:
            raise UnavailableError(
                f"{action} needs {count} of the {len(self.nodes)} nodes, and has {len(self.up)}. "
                + self.explain_down()
            )

    def explain_down(self) -> str:
        by_cause: dict[str, list[int]] = {}
        for index, cause in sorted(self.down.copy().items()):
            by_cause.setdefault(cause, []).append(index)
        return " ".join(
            f"{name_nodes(nodes).capitalize()}: {cause}." for cause, nodes in by_cause.items()
        )

    def on_each(
        self,
        request: Callable[[Node], R],
        indexes: Iterable[int] | None = None,
        enough: Callable[[dict[int, R]], bool] | None = None,
    ) -> dict[int, R]:
        """Run a request on these nodes, or on all that are up, and return the answers.

        Once `enough` accepts the answers so far, the other nodes get only a moment more.
        """
        nodes = [self.nodes[index] for index in (self.up if indexes is None else indexes)]
        pending = {node.pool.submit(request, node): node.index for node in nodes}
        answers: dict[int, R] = {}
        deadline = None
        while pending:
            timeout = None if deadline is None else max(0.0, deadline - time.monotonic())
            done, _ = wait(pending, timeout, FIRST_COMPLETED)
            if not done:
                break
            for future in done:
                index = pending.pop(future)
                if isinstance(failure := future.exception(), NodeFailure):
                    self.mark_down(index, failure)
                else:
                    answers[index] = future.result()
            if not (enough and enough(answers)):
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + PATIENCE
        for index in pending.values():
            self.mark_down(index, "is slow to answer. Run `coopmsr status`")
        return answers

    def call_roll(self, enough: int | None = None) -> None:
        """Read the labels, and refuse nodes that are not where they belong."""

        def suffices(labels: dict[int, Label | None]) -> bool:
            return enough is not None and sum(map(bool, labels.values())) >= enough

        self.accept(self.on_each(read_label, enough=suffices))

    def accept(self, labels: dict[int, Label | None]) -> None:
        stores = [label.store for _, label in sorted(labels.items()) if label]
        self.store_id = max(stores, key=stores.count, default=None)
        self.blank = {index for index, label in labels.items() if label is None}
        self._formats = {index: label.format for index, label in labels.items() if label}
        faults = [
            f"{self.nodes[index]} {fault}"
            for index, label in sorted(labels.items())
            if label and (fault := self._fault(index, label))
        ]
        if faults:
            raise ConfigError(
                "; ".join(faults) + ". List each of the store's own nodes once, in its first "
                "order and with its first k and m. A replacement node must start empty"
            )

    def label_nodes(self, among: Iterable[int] | None = None, *, upgrade: bool = False) -> None:
        """Make empty nodes members, and bring older labels to the store's format, or with
        `upgrade` to the newest. This comes before any other write: a label is what keeps a
        release away from a node whose contents it would misjudge.
        """
        number = FORMAT if upgrade else max(self._formats.values(), default=FORMAT)
        behind = self.blank | {index for index, found in self._formats.items() if found < number}
        behind.intersection_update(self.up, self.up if among is None else among)
        if not behind:
            return
        # Derived, not random, so that writers who race to start one store agree.
        locations = "\n".join(node.location for node in self.config.node)
        store = self.store_id or checksum(locations.encode())
        label = Label.of_format(number)
        labels = {i: label(store=store, node=i, k=self.k, m=self.config.code.m) for i in behind}
        written = self.on_each(lambda node: node.write(LABEL, labels[node.index].dump()), behind)
        # Two addresses of one empty bucket show only now, when one label replaces the other.
        for index, found in self.on_each(read_label, written).items():
            if found is None:
                self.mark_down(index, "did not keep its label. Check the server")
            elif (found.node, found.k, found.m) != (index, self.k, self.config.code.m):
                self.on_each(lambda node: node.delete(LABEL), self.blank & written.keys())
                raise ConfigError(
                    f"{self.nodes[index]} is also listed as node {found.node}, under another "
                    "address. Give each node a bucket or prefix of its own"
                )
        self.store_id = store
        self.blank -= written.keys()
        self._formats |= dict.fromkeys(written, number)

    def _fault(self, index: int, label: Label) -> str | None:
        code = self.config.code
        if label.store != self.store_id:
            return "belongs to another store"
        if (label.k, label.m) != (code.k, code.m):
            return f"belongs to a {label.k}+{label.m} store, not {code.k}+{code.m}"
        if label.node != index:
            return f"is this store's node {label.node}"
        return None


def read_label(node: Node) -> Label | None:
    """A damaged label counts as none, and is replaced. Checksums still guard the node's shards."""
    try:
        return Label.load(node.read_document(LABEL, MAX_LABEL_SIZE))
    except Damaged:
        return None


def unreachable(node: Node, cause: object) -> Problem:
    return Problem("unreachable", f"{node} {cause}", nodes=(node.index,))


def name_nodes(indexes: Iterable[int]) -> str:
    ordered = sorted(indexes)
    return f"node{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered))}"
