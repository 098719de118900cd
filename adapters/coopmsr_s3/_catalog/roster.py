"""The nodes as one operation sees them: who answers, and whether each is who the config says."""

import math
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

from coopmsr_s3._errors import (
    ConfigError,
    Damaged,
    NodeFailure,
    NodeRefused,
    TooSlow,
    UnavailableError,
    Unreadable,
)
from coopmsr_s3._format.documents import FORMAT, MAX_LABEL_SIZE, Label
from coopmsr_s3._format.names import LABEL, REFILL_NOTE
from coopmsr_s3._node.node import LEFT_BEHIND, Node, Nodes
from coopmsr_s3._node.retry import FIRST_REST
from coopmsr_s3._reports import Problem, ProblemLog

R = TypeVar("R")

PATIENCE = 2.0
"""Seconds that a reader waits for a node that it can do without."""

_LABEL_SECONDS = 2.0

NO_STORE = (
    "no store is there: every node is empty. Check the buckets and prefixes in the config, "
    "or start a store with `coopmsr init`"
)


class Roster:
    """A node that fails is `down` until it is readmitted. It is never taken for empty.

    `remembering` is for many operations in a row, which then share what was just learnt.
    """

    def __init__(self, nodes: Nodes, log: ProblemLog, *, remembering: bool = False) -> None:
        self.nodes = nodes
        self.config = nodes.config
        self.k = nodes.config.code.k
        self.log = log
        self.down: dict[int, NodeFailure] = {}
        self.dropped: set[int] = set()
        """The nodes that were down at any time."""
        self.blank: set[int] = set()
        self.store_id: str | None = None
        self.formats: dict[int, int] = {}
        self._refilling: set[int] | None = None
        self._retry_at: dict[int, float] = {}
        self._probes: dict[int, Future[Label | None]] = {}
        self._remembering = remembering
        nodes.begin_operation(remembering=remembering)

    @property
    def up(self) -> list[int]:
        return [node.index for node in self.nodes if node.index not in self.down]

    @property
    def is_unlabelled(self) -> bool:
        return len(self.blank) == len(self.nodes)

    @property
    def refilling(self) -> set[int]:
        """The nodes that were labelled empty, and that no repair has completed since."""
        if self.config.code.m < self.k:  # Too few can be silent for that to matter.
            return set()
        if self._refilling is None:
            pages = self.on_each(lambda node: node.list_page(REFILL_NOTE))
            self._refilling = {index for index, page in pages.items() if page.objects}
        return self._refilling

    def mark_down(self, index: int, failure: NodeFailure) -> None:
        self.down[index] = failure.copy()
        self.dropped.add(index)
        self._retry_at[index] = time.monotonic() + FIRST_REST
        self.log.add(unreachable(self.nodes[index], failure))

    def readmit(self, *, waiting: bool = False) -> bool:
        """Ask again, in the background, for the labels of the nodes that are down. Return whether
        any has come back. A long operation calls this now and then.
        """
        now = time.monotonic()
        for index, failure in list(self.down.items()):
            due = now >= self._retry_at[index] and not isinstance(failure, NodeRefused)
            if due and index not in self._probes:
                self._probes[index] = self.nodes[index].pool.submit(read_label, self.nodes[index])
        if waiting:
            wait(self._probes.values(), PATIENCE)
        before = len(self.down)
        for index in [index for index, probe in self._probes.items() if probe.done()]:
            probe = self._probes.pop(index)
            self._retry_at[index] = now + FIRST_REST
            label = None if probe.exception() else probe.result()
            if label and not self._fault(index, label) and label.format >= self.format:
                del self.down[index]
        return len(self.down) < before

    def require(self, count: int, action: str) -> None:
        if len(self.up) < count:
            raise UnavailableError(
                f"{action} needs {count} of the {len(self.nodes)} nodes, and has {len(self.up)}. "
                + self.explain_down()
            )

    def has_witnesses(self, holders: Collection[int] = ()) -> bool:
        """Whether what the nodes do not show is not there. An empty node is no witness to that,
        unless it is among the `holders` of the key in question. Nor is one that is being refilled,
        while enough others are silent to hold a whole object.
        """
        ignorant = self.blank | self.refilling if len(self.down) >= self.k else self.blank
        count = len(set(self.up) - ignorant.difference(holders))
        return count >= self.k or (not self.down and count > self.config.may_miss_a_write)

    def require_witnesses(self, action: str, holders: Collection[int] = ()) -> None:
        self.require(self.k, action)
        if not (self.has_witnesses(holders) or self.is_unlabelled):
            raise UnavailableError(f"{action} {self.explain_few_witnesses()}")

    def explain_few_witnesses(self) -> str:
        empty = name_nodes(self.blank | self.refilling)
        advice = self.explain_down() or "Check the config, then run `coopmsr repair`"
        return f"cannot tell what the store holds, having found {empty} empty. {advice}"

    def explain_down(self) -> str:
        by_cause: dict[str, list[int]] = {}
        for index, failure in sorted(self.down.copy().items()):
            by_cause.setdefault(str(failure), []).append(index)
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
            if not (done := wait(pending, timeout, FIRST_COMPLETED).done):
                break
            for future in [future for future in pending if future in done]:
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
            self.mark_down(index, TooSlow(LEFT_BEHIND))
        return answers

    def try_each(self, request: Callable[[Node], object], indexes: Iterable[int]) -> None:
        """For a request that is worth neither a failure nor a long wait."""
        wait([self.nodes[i].pool.submit(request, self.nodes[i]) for i in indexes], PATIENCE)

    def call_roll(self, enough: int | None = None, *, mending: bool = False) -> None:
        """Read the labels, and refuse nodes that are not where they belong. With `mending`, a
        label that its server cannot read counts as none, so that it gets replaced.
        """

        def suffices(labels: dict[int, Label | None]) -> bool:
            return enough is not None and sum(map(bool, labels.values())) >= enough

        def read(node: Node) -> Label | None:
            try:
                return read_label(node)
            except Unreadable:
                if mending:
                    return None
                raise

        fresh = time.monotonic() - _LABEL_SECONDS if self._remembering else math.inf
        known = {n.index: n.label for n in self.nodes if n.label and n.label_time > fresh}
        unknown = [index for index in self.up if index not in known]
        self.accept(known | self.on_each(read, unknown, lambda labels: suffices(known | labels)))

    def accept(self, labels: dict[int, Label | None]) -> None:
        stores = [label.store for _, label in sorted(labels.items()) if label]
        self.store_id = max(stores, key=stores.count, default=None)
        self.blank = {index for index, label in labels.items() if label is None}
        self.formats = {index: label.format for index, label in labels.items() if label}
        faults = [
            f"{self.nodes[index]} {fault}"
            for index, label in sorted(labels.items())
            if label and (fault := self._fault(index, label))
        ]
        if faults:
            for node in self.nodes:
                node.label = None
            raise ConfigError(
                "; ".join(faults) + ". List each of the store's own nodes once, in its first "
                "order and with its first k and m. A replacement node must start empty"
            )

    @property
    def format(self) -> int:
        """The newest that any label names."""
        return max(self.formats.values(), default=FORMAT)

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
    label = None
    try:
        label = Label.load(node.read_document(LABEL, MAX_LABEL_SIZE))
    except Damaged:
        pass
    except Unreadable as failure:
        raise Unreadable(f"has a label that {failure}") from None
    finally:
        node.label, node.label_time = label, time.monotonic()
    return label


def unreachable(node: Node, cause: object) -> Problem:
    return Problem("unreachable", f"{node} {cause}", nodes=(node.index,))


def name_nodes(indexes: Iterable[int]) -> str:
    ordered = sorted(indexes)
    return f"node{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered))}"
