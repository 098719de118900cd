"""What the labels say: which store this is, and whether each node is who the config says."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from typing_extensions import Self

from coopmsr_s3._config import Config
from coopmsr_s3._errors import Damaged, Unreadable
from coopmsr_s3._format.documents import FORMAT, MAX_LABEL_SIZE, Label
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._node.node import Node

NO_STORE = (
    "no store is there: every node is empty. Check the paths, buckets and prefixes in the config, "
    "or start a store with `coopmsr init`"
)


@dataclass
class Labels:
    config: Config
    found: dict[int, Label] = field(default_factory=dict)
    blank: set[int] = field(default_factory=set)
    """The nodes that answered, and have none."""
    is_refilling: dict[int, bool] = field(default_factory=dict)
    """For each that was asked: whether it was labelled empty, and no repair has completed it."""

    @classmethod
    def of(cls, config: Config, answers: Mapping[int, Label | None]) -> Self:
        found = {index: label for index, label in sorted(answers.items()) if label}
        return cls(config, found, answers.keys() - found.keys())

    @property
    def store_id(self) -> str | None:
        stores = [label.store for label in self.found.values()]
        return max(stores, key=stores.count, default=None)

    @property
    def format(self) -> int:
        """The newest that any label names."""
        return max((label.format for label in self.found.values()), default=FORMAT)

    @property
    def allow_flat_names(self) -> bool:
        return any(label.allows_flat_names for label in self.found.values())

    @property
    def are_all_blank(self) -> bool:
        return len(self.blank) == len(self.config.node)

    def faults(self) -> dict[int, str]:
        store = self.store_id
        faults = {index: self._fault(index, label, store) for index, label in self.found.items()}
        return {index: fault for index, fault in faults.items() if fault}

    def fault_of(self, index: int, label: Label) -> str | None:
        """Of one that has turned up since."""
        return self._fault(index, label, self.store_id or label.store)

    def admits(self, index: int, label: Label) -> bool:
        """Whether a node that comes back with this label may take part as it is."""
        return not (self._fault(index, label, self.store_id) or self.is_behind(label, self.format))

    def is_behind(self, label: Label, format: int) -> bool:
        return label.format < format or label.allows_flat_names < self.allow_flat_names

    def _fault(self, index: int, label: Label, store: str | None) -> str | None:
        code = self.config.code
        if label.store != store:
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
