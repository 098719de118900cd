"""What each construction reads, moves and costs, worked out from real repair plans."""

import random
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from statistics import fmean

from coopmsr import CONSTRUCTIONS, Code, RepairPlan, ShapeError

_STRIPE_SIZES = [1 << power for power in range(33)]  # up to the store's largest
_GB, _TB = 10**9, 10**12


@dataclass(frozen=True)
class Prices:
    per_gb: float
    per_1000_requests: float


@dataclass(frozen=True)
class Spread:
    mean: float
    worst: float


@dataclass(frozen=True)
class Repair:
    """One stripe's repair, over all the ways to lose one node, or two."""

    shards_read: Spread
    shards_moved: Spread
    requests: Spread
    bytes_read: float
    cost_per_tb: float | None
    sampled: int | None
    """How many of the ways were planned, if not all."""


@dataclass(frozen=True)
class Figures:
    subpacketization: int
    symbol_size: int
    shard_size: int
    padding: float
    one_node: Repair
    pair: Repair | None


@dataclass(frozen=True)
class Bounds:
    """The least that any MDS code can read or move, in shards."""

    one_node_read: float
    pair_read: float | None
    pair_moved: float | None


@dataclass(frozen=True)
class Change:
    """From about this size on, `auto` takes this construction. Padding blurs the edge."""

    size: int
    construction: str


@dataclass(frozen=True)
class Comparison:
    """The fields here and above are those of `coopmsr explain --json`."""

    k: int
    m: int
    size: int
    request_cost: int
    auto: dict[str, str]
    auto_changes: dict[str, list[Change]]
    bounds: Bounds
    constructions: dict[str, Figures]
    unavailable: dict[str, str]
    cheapest: dict[str, str] | None


def compare(k: int, m: int, size: int, request_cost: int, prices: Prices | None) -> Comparison:
    """Raises `ShapeError` if no construction has this shape."""
    rules: dict[str, Callable[[int], str]] = {
        "s3": lambda size: Code.auto(k, m, size, request_cost=request_cost).construction,
        "pyeclib": lambda size: Code.auto(k, m, size).construction,
    }
    auto = {user: rule(size) for user, rule in rules.items()}
    changes = {user: _changes(rule) for user, rule in rules.items()}
    constructions, unavailable = {}, {}
    for name in sorted(CONSTRUCTIONS, key=lambda name: name == "rs"):
        try:
            code = Code(k, m, name)
        except ShapeError as error:
            unavailable[name] = str(error)
        else:
            constructions[name] = _figures(code, size, prices)
    cheapest = _cheapest(constructions) if prices else None
    return Comparison(
        k, m, size, request_cost, auto, changes, _bounds(k, m), constructions, unavailable, cheapest
    )


def _changes(rule: Callable[[int], str]) -> list[Change]:
    changes = [Change(1, rule(1))]

    def differs(size: int) -> bool:
        return rule(size) != changes[-1].construction

    for low, high in pairwise(_STRIPE_SIZES):
        while differs(high):
            low = bisect_left(range(high), True, low, key=differs)
            changes.append(Change(low, rule(low)))
    return changes


def _bounds(k: int, m: int) -> Bounds:
    n = k + m
    if m == 1:
        return Bounds(k, None, None)
    # The cap matters for k = 1, where one newcomer can read one shard for both.
    return Bounds((n - 1) / m, min(2 * (n - 2) / m, k), 2 * (n - 1) / m)


def _figures(code: Code, size: int, prices: Prices | None) -> Figures:
    shard_size = code.shard_size(size)
    return Figures(
        subpacketization=code.subpacketization,
        symbol_size=shard_size // code.subpacketization,
        shard_size=shard_size,
        padding=shard_size * code.k / size - 1,
        one_node=_repair(code, size, 1, prices),
        pair=_repair(code, size, 2, prices) if code.m > 1 else None,
    )


def _repair(code: Code, size: int, lost_count: int, prices: Prices | None) -> Repair:
    losses = list(combinations(range(code.n), lost_count))
    sampled = None
    if code.construction == "rs":
        del losses[1:]  # all alike
    elif lost_count > 1 and len(losses) > _affordable_plans(code):
        sampled = _affordable_plans(code)
        losses = random.Random(0).sample(losses, sampled)
    shard_size = code.shard_size(size)
    plans = [code.plan_repair(lost, shard_size) for lost in losses]

    bytes_read = fmean(plan.bytes_read for plan in plans)
    requests = _spread([_request_count(plan) for plan in plans])
    cost = None
    if prices:
        # The terabyte is of data, so that padding counts against a construction.
        stripes = _TB / (lost_count * size / code.k)
        cost = stripes * (
            bytes_read / _GB * prices.per_gb + requests.mean / 1000 * prices.per_1000_requests
        )
    return Repair(
        shards_read=_spread([plan.bytes_read / shard_size for plan in plans]),
        shards_moved=_spread([(_read_apart(p) + p.bytes_exchanged) / shard_size for p in plans]),
        requests=requests,
        bytes_read=bytes_read,
        cost_per_tb=cost,
        sampled=sampled,
    )


def _read_apart(plan: RepairPlan) -> int:
    """On two machines, each newcomer reads for itself the symbols that both need."""
    return sum(reader.bytes_read for reader in plan.newcomers.values() or [plan])


def _request_count(plan: RepairPlan) -> int:
    """Each newcomer makes its own GETs, unless their reads overlap and are made once for both."""
    if _read_apart(plan) > plan.bytes_read:
        return plan.range_count
    return sum(reader.range_count for reader in plan.newcomers.values() or [plan])


def _affordable_plans(code: Code) -> int:
    """How many pairs can be planned in about a second. Only very wide shapes have more."""
    microseconds = 45 * code.n + 30 * code.m**2
    return max(4, 1_000_000 // microseconds)


def _spread(values: list[float]) -> Spread:
    return Spread(fmean(values), max(values))


def _cheapest(constructions: dict[str, Figures]) -> dict[str, str]:
    cheapest = {}
    for loss in ("one_node", "pair"):
        # A tie goes to the simpler construction.
        ranking = [
            (repair.cost_per_tb, figures.subpacketization, name)
            for name, figures in constructions.items()
            if (repair := getattr(figures, loss))
        ]
        if ranking:
            cheapest[loss] = min(ranking)[-1]
    return cheapest
