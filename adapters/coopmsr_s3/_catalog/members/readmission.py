"""Finds out, in the background, whether a node that failed is back."""

import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, wait

from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._errors import NodeFailure, NodeRefused
from coopmsr_s3._format.documents import Label
from coopmsr_s3._node.retry import FIRST_REST
from coopmsr_s3._places.places import Places


class Readmission:
    def __init__(self, nodes: Places) -> None:
        self._nodes = nodes
        self._retry_at: dict[int, float] = {}
        self._probes: dict[int, Future[Label | None]] = {}

    def postpone(self, index: int) -> None:
        self._retry_at[index] = time.monotonic() + FIRST_REST

    def answers(
        self, down: Mapping[int, NodeFailure], patience: float
    ) -> Iterator[tuple[int, Label]]:
        """Ask the nodes that have rested for their labels, and yield those that have come."""
        for index, failure in list(down.items()):
            is_due = time.monotonic() >= self._retry_at.get(index, 0) and index not in self._probes
            if is_due and not isinstance(failure, NodeRefused):
                node = self._nodes[index]
                self._probes[index] = node.pool_for(0).submit(read_label, node)
        if patience:
            wait(self._probes.values(), patience)
        for index in [index for index, probe in self._probes.items() if probe.done()]:
            probe = self._probes.pop(index)
            self.postpone(index)
            if not probe.exception() and (label := probe.result()):
                yield index, label
