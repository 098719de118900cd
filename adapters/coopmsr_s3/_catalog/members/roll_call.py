"""Reads the labels, and refuses nodes that are not where they belong."""

import math
import time

from coopmsr_s3._catalog.members.labels import Labels, read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import ConfigError, Unreadable
from coopmsr_s3._format.documents import Label
from coopmsr_s3._node.node import Node

_LABEL_SECONDS = 2.0


def call_roll(roster: Roster, enough: int | None = None, *, mending: bool = False) -> None:
    """With `mending`, a label that its server cannot read counts as none, so that it gets
    replaced.
    """

    def suffices(labels: dict[int, Label | None]) -> bool:
        return sum(map(bool, (known | labels).values())) >= (enough or 0)

    def read(node: Node) -> Label | None:
        try:
            return read_label(node)
        except Unreadable:
            if mending:
                return None
            raise

    fresh = time.monotonic() - _LABEL_SECONDS if roster.is_remembering else math.inf
    late = roster.nodes.late() if enough else set()  # Asked again, they are left behind.
    known = {
        node.index: node.label
        for node in roster.nodes
        if node.label and node.label_time > fresh and node.index not in late
    }
    reads = roster.start_reads(read, (index for index in roster.up if index not in known))
    accept(roster, known | roster.gather(reads, None if enough is None else suffices))


def accept(roster: Roster, answers: dict[int, Label | None]) -> None:
    roster.labels = Labels.of(roster.config, answers)
    if faults := roster.labels.faults():
        for node in roster.nodes:
            node.label = None
        raise ConfigError(
            "; ".join(f"{roster.nodes[index]} {fault}" for index, fault in faults.items())
            + ". List each of the store's own nodes once, in its first "
            "order and with its first k and m. A replacement node must start empty"
        )
