"""What the labels say: which store this is, and whether each node is who the config says."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from typing_extensions import Self

from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError, Damaged, NodeRefused, Unreadable
from coopmsr_s3._format.documents import FORMAT, MAX_LABEL_SIZE, Label
from coopmsr_s3._format.layouts import Layout, Stamp
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.node import Node
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._places.places import AllNodes, Place, Places

NO_STORE = (
    "no store is there: every node is empty. Check the paths, buckets and prefixes in the config, "
    "or start a store with `coopmsr init`"
)


@dataclass
class Labels:
    config: Config
    layout: Layout
    places: Places
    found: dict[int, Label] = field(default_factory=dict)
    blank: set[int] = field(default_factory=set)
    """The nodes that answered, and have none."""
    is_refilling: dict[int, bool] = field(default_factory=dict)
    """For each that was asked: whether it was labelled empty, and no repair has completed it."""

    def of(self, answers: Mapping[int, Label | None]) -> Self:
        found = {index: label for index, label in sorted(answers.items()) if label}
        return type(self)(self.config, self.layout, self.places, found, answers.keys() - found)

    @property
    def store_id(self) -> str | None:
        if self.layout.epoch:
            return self.layout.store
        stores = [label.store for label in self.found.values()]
        return max(dict.fromkeys(stores), key=stores.count, default=None)

    @property
    def format(self) -> int:
        """The newest that any label names."""
        formats = (label.format for label in self.found.values())
        return FORMAT if self.layout.epoch else max(formats, default=FORMAT)

    @property
    def allow_flat_names(self) -> bool:
        return self.layout.upgraded or any(lb.allows_flat_names for lb in self.found.values())

    @property
    def are_all_blank(self) -> bool:
        return len(self.blank) == len(self.config.node) and not self.layout.epoch

    def faults(self) -> dict[int, str]:
        store = self.store_id
        faults = {index: self._fault(index, label, store) for index, label in self.found.items()}
        return {index: fault for index, fault in faults.items() if fault}

    def require_no_faults(self, nodes: Nodes) -> None:
        faults = [f"{self.places[index]} {fault}" for index, fault in self.faults().items()]
        advice = (
            "List each of the store's own nodes once, in its first order and with its first k and "
            "m. A replacement node must start empty"
        )
        if nodes.config.is_a_pool and (mixture := self._mixture(nodes)):
            faults = [mixture]
            advice = "A node that you have just added or replaced must start empty. Empty no other"
        if faults:
            if self._doubt_the_layout(nodes.own_store):
                nodes.lease.forget()
            for node in nodes:
                node.label = None
            raise ConfigError(f"{'; '.join(faults)}. {advice}")

    def fault_of(self, index: int, label: Label) -> str | None:
        """Of one that has turned up since."""
        return self._fault(index, label, self.store_id or label.store)

    def admits(self, index: int, label: Label) -> bool:
        """Whether a node that comes back with this label may take part as it is."""
        return not (self._fault(index, label, self.store_id) or self.is_behind(label, self.format))

    def is_behind(self, label: Label, format: int) -> bool:
        return label.format < format or label.allows_flat_names < self.allow_flat_names

    def _doubt_the_layout(self, own_store: str | None) -> bool:
        store, shown = self.layout.store, {label.store for label in self.found.values()}
        is_confirmed = store == own_store and store in shown
        return self.layout.epoch > 0 and shown != {store} and not is_confirmed

    def _mixture(self, nodes: Nodes) -> str | None:
        """What was left of an earlier pool may outnumber the store, so neither side is blamed."""
        sides: dict[str, list[int]] = {self.layout.store: []} if self.layout.epoch else {}
        for index, label in self.found.items():
            sides.setdefault(label.store, []).append(self.places[index].number)
        if len(sides) < 2:
            return None
        source = "a node" if nodes.layout_source is None else f"node {nodes.layout_source}"
        named = (name_nodes(side) if side else f"a layout on {source}" for side in sides.values())
        return f"the config mixes stores. One has {', and another store has '.join(named)}"

    def _fault(self, index: int, label: Label, store: str | None) -> str | None:
        code = self.config.code
        if label.store != store:
            return "belongs to another store"
        if (label.k, label.m) != (code.k, code.m):
            return f"belongs to a {label.k}+{label.m} store, not {code.k}+{code.m}"
        if label.node != self.places[index].number:
            return f"is this store's node {label.node}"
        return None


def read_label(place: Place, *, in_full: bool = False, listing: bool = False) -> Label | None:
    """A damaged label counts as none, and is replaced. Checksums still guard the node's shards.

    In a pool one `listing` gives the epoch, and tells who the node is. So the label itself is read
    only if that leaves a doubt, or `in_full`.
    """
    labels = place.ask_each(lambda node: _read(node, place.peers, in_full, listing))
    first, last = labels[0], labels[-1]
    if not (first and last):
        return None
    if first is not last and (last.store, last.node) != (first.store, place.nodes[-1].number):
        raise NodeRefused(f"depends on {place.nodes[-1]}, which has another node's label")
    return last.model_copy(update={"node": first.node}) if last.epoch > first.epoch else first


def list_stamps(node: Node) -> tuple[list[Stamp], list[str]]:
    """The node's copies of layouts, oldest first, and the other names that start as labels do."""
    paths = {listed.path: Stamp.parse(listed.path) for listed in node.list_all(LABEL)}
    return sorted(filter(None, paths.values())), [path for path in paths if not paths[path]]


def _read(node: Node, peers: AllNodes, in_full: bool, listing: bool) -> Label | None:
    label, asked, layout = None, time.monotonic(), peers.lease.layout
    try:
        if listing or layout.epoch or peers.config.is_a_pool:
            stamps, others = list_stamps(node)
            is_ours = {(s.store, s.node) for s in stamps} == {(layout.store, node.number)}
            if is_ours and others == [LABEL] and not in_full:
                label = layout.label_of(node.number)
            else:
                label = _load(node)
        else:
            label = _load(node)
            stamps = list_stamps(node)[0] if label and label.pooled else []
        if label and (epochs := [s.epoch for s in stamps if s[1:] == (label.store, label.node)]):
            label = label.model_copy(update={"epoch": epochs[-1]})
            if label.epoch > layout.epoch:
                peers.lease.doubt()
    finally:
        node.label, node.label_time = label, asked
    return label


def _load(node: Node) -> Label | None:
    try:
        return Label.load(node.read_document(LABEL, MAX_LABEL_SIZE))
    except Damaged:
        return None
    except Unreadable as failure:
        raise Unreadable(f"has a label that {failure}") from None
