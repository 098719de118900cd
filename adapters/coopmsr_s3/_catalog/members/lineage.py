"""Refuses a layout that a node has brought along from an earlier life of the same addresses."""

import time
from functools import partial

from coopmsr_s3._catalog.members.attendance import PATIENCE
from coopmsr_s3._catalog.members.following import search_for_layout
from coopmsr_s3._catalog.members.labels import Labels, read_label
from coopmsr_s3._catalog.members.rounds import Round
from coopmsr_s3._errors import ConfigError
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._places.nodes import Nodes

_SECONDS_UNCONFIRMED = 30


def require_own_store(nodes: Nodes, labels: Labels) -> None:
    """A key's places may all be on what was left of another pool. The first nodes are our own."""
    layout = labels.layout
    if labels.store_id in (None, nodes.own_store):
        return
    if nodes.own_store and nodes.config.is_a_pool:
        _return_to_own_store(nodes, layout)
        return
    if not layout.epoch and len(labels.found) <= layout.m:
        return
    if any(label.node < nodes.config.n for label in labels.found.values()):
        nodes.own_store = labels.store_id
        return
    doubted, until = nodes.unconfirmed or (None, 0)
    if doubted is layout and time.monotonic() < until:
        return
    first = _ask_the_first_nodes(nodes, layout)
    known = {label.node: label for label in labels.found.values()}
    together = Labels(nodes.config, layout, nodes.everyone(layout)).of(known | first)
    if together.faults():
        search_for_layout(nodes, everywhere=True)
        if (newest := nodes.lease.layout).store == layout.store and newest.epoch > layout.epoch:
            return  # They may have left, for other work.
    together.require_no_faults(nodes)
    if any(first.values()):
        nodes.own_store = layout.store
    else:  # A pool must outlive them.
        nodes.unconfirmed = layout, time.monotonic() + _SECONDS_UNCONFIRMED


def require_own_history(nodes: Nodes, labels: Labels) -> None:
    """A store that was put back from a backup has the same id. But no epoch comes before the last
    has been announced to all but m nodes of each partition, so too many nodes lag too far behind.
    """
    layout = labels.layout
    if not (behind := [label for label in labels.found.values() if label.epoch < layout.epoch - 1]):
        return
    is_unaware = not all(map(_knows_of_a_pool, behind)) and _began_no_pool(nodes, layout)
    if is_unaware or _lag_in_a_partition(nodes, layout, [label.node for label in behind]):
        nodes.lease.forget()
        raise ConfigError(
            "one of the last nodes holds a layout that the other nodes never had. If those were "
            "put back from a backup, empty each node that has joined since"
        )


def _return_to_own_store(nodes: Nodes, used: Layout) -> None:
    """Its first nodes may have left since we last looked, and now serve another."""
    if nodes.lease.layout.store != nodes.own_store:
        nodes.lease.forget()
    search_for_layout(nodes, everywhere=True)
    if (own := nodes.lease.layout).store != nodes.own_store or own.epoch <= used.epoch:
        raise ConfigError(
            "some nodes hold another store than the one that is open. Give each that has left "
            "`left = true`. If the store was started again, open it again"
        )


def _ask_the_first_nodes(nodes: Nodes, layout: Layout) -> dict[int, Label | None]:
    """Until one gives a label."""
    first = [number for number in layout.present if number < nodes.config.n]
    reads = Round(nodes.everyone(layout), read_label)
    for some, patience in ((first[:1], PATIENCE / 4), (first[1:], PATIENCE)):
        if not any(reads.answers.values()):
            reads.add(some)
            reads.wait(patience)
    reads.abandon()
    return reads.answers


def _began_no_pool(nodes: Nodes, layout: Layout) -> bool:
    """By the first k + m nodes, of which that layout may say that most have left."""
    first = nodes[: nodes.config.n]
    if any(node.label and _knows_of_a_pool(node.label) for node in first):
        return False
    reads = Round(nodes.everyone(layout), partial(read_label, in_full=True))
    for has_left in (False, True):
        reads.add(node.number for node in first if (node.number not in layout.present) == has_left)
        while reads.wait(for_all=False):
            if any(label and _knows_of_a_pool(label) for label in reads.answers.values()):
                reads.abandon()
                return False
    return sum(map(bool, reads.answers.values())) > layout.m


def _lag_in_a_partition(nodes: Nodes, layout: Layout, suspects: list[int]) -> bool:
    """Their labels may be old ones, and are read again."""

    def are_too_many(lagging: set[int]) -> bool:
        return len(lagging) > layout.m and any(
            sum(lagging.issuperset(seat.nodes) and not seat.is_lost for seat in row) > layout.m
            for row in layout.rows
        )

    if not are_too_many(set(suspects)):
        return False
    reads = Round(nodes.everyone(layout), read_label)
    reads.add(suspects)
    reads.wait()
    epochs = {number: label.epoch for number, label in reads.answers.items() if label}
    return are_too_many({number for number in epochs if epochs[number] < layout.epoch - 1})


def _knows_of_a_pool(label: Label) -> bool:
    return label.pooled or label.epoch > 0
