"""How many places each node and zone should have."""

from collections.abc import Callable, Mapping

from coopmsr_s3._format.layouts import Member

Zone = str | int
"""A node that names none is a zone of its own, and goes by its number."""


class Shares:
    """Zones come first: in each partition one has from `fewest` to `most` places, as evenly as
    their sizes allow. Within that, and one place in a partition, nodes go by their weight.
    """

    def __init__(self, serving: Mapping[int, Member], n: int, partitions: int) -> None:
        self.zone_of = {node: zone_of(node, member.zone) for node, member in serving.items()}
        weights: dict[Zone, dict[int, int]] = {}
        for node, member in serving.items():
            weights.setdefault(self.zone_of[node], {})[node] = member.capacity or 1

        def up_to(level: int) -> dict[Zone, int]:
            return {zone: min(level, len(nodes)) for zone, nodes in weights.items()}

        level = next(level for level in range(1, n + 1) if sum(up_to(level).values()) >= n)
        self.most = up_to(level)
        self.fewest = self.most if sum(self.most.values()) == n else up_to(level - 1)

        def of_nodes(zone: Zone, scale: float) -> dict[int, float]:
            return {node: min(1.0, scale * weight) for node, weight in weights[zone].items()}

        def of_zones(scale: float) -> dict[Zone, float]:
            wanted = {zone: sum(of_nodes(zone, scale).values()) for zone in weights}
            return {z: min(max(w, self.fewest[z]), self.most[z]) for z, w in wanted.items()}

        self.ideal: dict[int, float] = {}
        """The places of each node, in all the partitions together."""
        for zone, total in of_zones(_scale_for(n, lambda s: sum(of_zones(s).values()))).items():
            scale = _scale_for(total, lambda s, z=zone: sum(of_nodes(z, s).values()))  # type: ignore[misc]
            self.ideal |= {i: share * partitions for i, share in of_nodes(zone, scale).items()}


def zone_of(node: int, name: str | None) -> Zone:
    return node if name is None else name


def _scale_for(total: float, places_at: Callable[[float], float]) -> float:
    """Weights run from 1 to exabytes, so this halves the range of the exponent."""
    low, high = -128.0, 0.0
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if places_at(2**middle) < total else (low, middle)
    return float(2**high)
