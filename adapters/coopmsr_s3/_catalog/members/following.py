"""How a client learns that the layout has changed. See docs/protocol.md.

A layout is announced to all but m nodes of each partition. So m + 1 labels of any one that show
nothing newer prove that no announcement had ended when they were asked for.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from coopmsr_s3._catalog.members.labels import Labels, list_stamps, read_label
from coopmsr_s3._catalog.members.rounds import Round
from coopmsr_s3._errors import (
    Absent,
    Damaged,
    NodeFailure,
    UnavailableError,
    Unreadable,
)
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.layouts import MAX_LAYOUT_SIZE, Layout, Row, Stamp
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.node import Node
from coopmsr_s3._places.clocks import Stopwatch
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._places.places import Place

_HEDGE_SECONDS = 0.5
_SEARCH_SECONDS = 2.0
_MOST_READS = 3


class Inquiry(NamedTuple):
    """With the `labels` of one partition, as an operation that began `since` knows them."""

    nodes: Nodes
    labels: Labels
    up: Collection[int]
    since: Stopwatch

    def renew_lease(self) -> dict[int, NodeFailure]:
        """Or adopt a newer layout. If too few labels can be had for either, return the nodes that
        failed. The operation's own quorum then decides whether enough have shown their epoch.
        """
        nodes, layout, places = self.nodes, self.labels.layout, self.labels.places
        at_hand = {p.index: p.label for p in places if p.label_time >= self.since.began}
        if self._settles(at_hand, self.since) and (
            nodes.lease.holds(layout) or nodes.lease.layout.epoch > layout.epoch
        ):
            return {}
        asked, late = Stopwatch(places), places.late()
        first = sorted(self.up, key=lambda index: index in late or not places[index].label)
        reads = Round(places, read_label, is_a_short_read=True)
        reads.add(first[: layout.m + 1])
        reads.wait(_HEDGE_SECONDS)
        if self._settles(reads.answers, asked):
            return {}
        reads.add(first[layout.m + 1 :])
        while not (is_settled := self._settles(reads.answers, asked)) and reads.pending:
            reads.wait(for_all=False)
        reads.abandon()
        if is_settled or (nodes.config.is_a_pool and search_for_layout(nodes, everywhere=True)):
            return {}
        if ahead := [i for i, lb in self._sound(reads.answers).items() if lb.epoch > layout.epoch]:
            raise UnavailableError(
                f"{places[ahead[0]]} shows a newer layout, and no copy of that can be read. "
                "Run `coopmsr status`"
            )
        return {i: why for i, why in reads.failures.items() if not isinstance(why, Unreadable)}

    def _settles(self, answers: dict[int, Label | None], asked: Stopwatch) -> bool:
        lease, layout, labels = self.nodes.lease, self.labels.layout, self._sound(answers)
        for index, label in sorted(labels.items(), key=lambda pair: -pair[1].epoch):
            if label.epoch > layout.epoch and lease.layout.epoch == layout.epoch:
                for node in self.labels.places[index].nodes:
                    node.pool_for(0).submit(_adopt_from, self.nodes, node, label.store).result()
        if is_current := sum(label.epoch <= layout.epoch for label in labels.values()) > layout.m:
            lease.renew(layout, asked)
        return is_current or lease.layout.epoch > layout.epoch

    def _sound(self, answers: dict[int, Label | None]) -> dict[int, Label]:
        known = self.labels if self.labels.store_id else self.labels.of(answers)
        return {i: lb for i, lb in answers.items() if lb and not known.fault_of(i, lb)}


def search_for_layout(nodes: Nodes, *, everywhere: bool = False) -> bool:
    """Return whether a newer one was found. The nodes that joined last are the likeliest to be
    there still, and are asked first.
    """
    known = nodes.lease.layout
    store = known.store if known.epoch else None
    left = {i for i, member in enumerate(known.members) if member.role == "left"}
    untried, count = [number for number in range(len(nodes)) if number not in left], 1

    def ask(place: Place) -> bool:
        """Whether it has no layout, and would have one if the store had."""
        return _adopt_from(nodes, place.node, store) and place.number < nodes.config.n

    reads = Round(nodes.everyone(known), ask)
    while nodes.lease.layout.epoch == known.epoch:
        if untried and (everywhere or not any(reads.answers.values())):
            reads.add(reversed(untried[-count:]))
            untried, count = untried[:-count], 2 * count
            reads.wait(_HEDGE_SECONDS)
        elif untried or not reads.wait(_SEARCH_SECONDS, for_all=False):
            break
    reads.abandon()
    return nodes.lease.layout.epoch > known.epoch


def is_still_held(nodes: Nodes, key: str, row: Row) -> bool:
    """Whether the key's places have these nodes. In another layout, one of them may hold another
    place's shard under the same name. This is for work that has no roster, as a Dask worker's.
    """
    if nodes.config.is_a_pool and not nodes.lease.was_ever_held:
        search_for_layout(nodes)
    while not nodes.lease.holds(layout := nodes.lease.layout):
        places = nodes.places(layout.row_of(key))
        labels = Labels(nodes.config, layout, places)
        Inquiry(nodes, labels, range(len(places)), Stopwatch(places)).renew_lease()
        if nodes.lease.layout is layout:
            break
    return [seat.nodes for seat in layout.row_of(key)] == [seat.nodes for seat in row]


def _read_layout(node: Node, stamp: Stamp) -> Layout:
    layout = Layout.load(node.read_document(str(stamp), MAX_LAYOUT_SIZE))
    if layout.stamp_of(node.number) != stamp:
        raise Damaged("describes another layout")
    return layout


def _adopt_from(nodes: Nodes, node: Node, store: str | None) -> bool:
    """Return whether the node has a label and no layout."""
    code = nodes.config.code
    with suppress(Damaged, NodeFailure):
        for _ in range(_MOST_READS):
            stamps, others = list_stamps(node)
            ours = [s for s in stamps if s.node == node.number and store in (None, s.store)]
            if not ours or ours[-1].epoch <= nodes.lease.layout.epoch:
                return LABEL in others and not stamps
            with suppress(Absent):  # A later one has just replaced it.
                layout = _read_layout(node, ours[-1])
                is_ours = nodes.own_store in (None, layout.store)  # This may be a late answer.
                if is_ours and (layout.k, layout.m) == (code.k, code.m):
                    nodes.layout_source = node.number
                    nodes.lease.adopt(layout)
                break
    return False
