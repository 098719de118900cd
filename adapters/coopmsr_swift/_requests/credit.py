"""How long each node may keep one object's work waiting, before it is late."""

import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any


class Credit:
    """As long, in all, as the work has taken apart from waiting for that node."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._deducted: dict[int, float] = defaultdict(float)  # by the ring's ids
        self._extra: dict[int, float] = defaultdict(float)

    def of(self, node: Mapping[str, Any]) -> float:
        elapsed = time.monotonic() - self._began
        return max(elapsed + self._extra[node["id"]] - self._deducted[node["id"]], 0)

    def set_extra(self, node: Mapping[str, Any], seconds: float) -> None:
        """What its share of the work may fairly take, counted from the object's start."""
        self._extra[node["id"]] = seconds

    def spend(self, node: Mapping[str, Any], waited: float) -> float:
        """Call this after a wait for the node. Return by how much it was late."""
        self._deducted[node["id"]] += waited  # a wait earns it nothing
        covered = min(self.of(node), waited)
        self._deducted[node["id"]] += covered
        return waited - covered
