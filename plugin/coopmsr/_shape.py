"""The constructions, as lists of axes. What this module returns is part of the stored format."""

import json
import operator
import os
from dataclasses import dataclass
from functools import cache, lru_cache

from coopmsr._errors import ShapeError

CONSTRUCTIONS = ("paper", "cover", "compact", "rs")
# Nodes and virtual slots each need their own non-zero point of GF(256).
FIELD_POINTS = 255
# A symbol has at least one byte, so this is also the smallest stripe that we refuse to store.
MAX_STRIPE_SYMBOLS = 2**30


@dataclass(frozen=True)
class Axis:
    """One digit of a symbol's index. Members own slots 0, 1, ...; the other slots are virtual."""

    members: tuple[int, ...]
    type_ii: bool = True


# Compared by identity, which makes it a cheap cache key; `shape_of` reuses instances.
@dataclass(frozen=True, eq=False)
class Shape:
    k: int
    m: int
    n: int
    construction: str
    axes: tuple[Axis, ...]
    subpacketization: int

    def shard_size(self, size: int) -> int:
        return -(-size // (self.k * self.subpacketization)) * self.subpacketization


@cache
def covers() -> dict[str, list[list[int]]]:
    """The coverings certified to be MDS, by "k+m"."""
    with open(os.path.join(os.path.dirname(__file__), "covers.json"), encoding="ascii") as file:
        table: dict[str, list[list[int]]] = json.load(file)
    return table


def _paper_axes(k: int, m: int) -> list[Axis]:
    n = k + m
    groups = [Axis(tuple(range(u * m, u * m + m))) for u in range(n // m)]
    pairs = [
        Axis((i, j), type_ii=False)
        for j in range(n)
        for i in range(j)
        if i // m != j // m or j >= len(groups) * m
    ]
    return groups + pairs


def _compact_axes(k: int, m: int) -> list[Axis]:
    count = -(-k // m)
    edges = [k * i // count for i in range(count + 1)] + [k + m]
    return [Axis(tuple(range(edges[i], edges[i + 1]))) for i in range(count + 1)]


@lru_cache(maxsize=1024)
def _build(k: int, m: int, construction: str) -> Shape | str:
    """The shape, or the reason why there is none."""
    if construction == "rs":
        axes = []
    elif m == 1:
        return "it needs m of at least 2"
    elif construction == "cover":
        if f"{k}+{m}" not in covers():
            return f"coverings are certified only for {', '.join(covers())}"
        axes = [Axis(tuple(group)) for group in covers()[f"{k}+{m}"]]
    else:
        axes = _paper_axes(k, m) if construction == "paper" else _compact_axes(k, m)
    symbols: int = m ** len(axes)
    if (k + m) * symbols > MAX_STRIPE_SYMBOLS:
        spelled = f" = {symbols:,}" if symbols < 10**20 else ""
        return (
            f"a shard would have {m}^{len(axes)}{spelled} symbols, "
            "so even one byte of data would take over 1 GiB"
        )
    return Shape(k, m, k + m, construction, tuple(axes), symbols)


def _checked_counts(k: int, m: int) -> tuple[int, int]:
    for name, value in (("k", k), ("m", m)):
        if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
            raise ShapeError(f"{name} must be an integer of at least 1, not {value!r}")
    k, m = operator.index(k), operator.index(m)
    if k + 2 * m > FIELD_POINTS:
        raise ShapeError(f"{k}+{m} does not fit GF(256): k + 2m must be at most {FIELD_POINTS}")
    return k, m


def shape_of(k: int, m: int, construction: str) -> Shape:
    k, m = _checked_counts(k, m)
    if construction == "auto":
        raise ShapeError("'auto' depends on the size of the data: use Code.auto(k, m, size)")
    if construction not in CONSTRUCTIONS:
        raise ShapeError(
            f"construction must be one of {', '.join(CONSTRUCTIONS)}, not {construction!r}"
        )
    shape = _build(k, m, construction)
    if isinstance(shape, str):
        working = [name for name in CONSTRUCTIONS if isinstance(_build(k, m, name), Shape)]
        raise ShapeError(
            f"{construction} is not available at {k}+{m}: {shape}. Use {' or '.join(working)}"
        )
    return shape


def auto_ladder(k: int, m: int, min_symbol: int) -> list[tuple[int, Shape]]:
    """The auto rule: the first of these shapes whose smallest size the data reaches.

    That is the first of cover and compact whose symbols have `min_symbol` bytes, else rs.
    """
    k, m = _checked_counts(k, m)
    shapes = [_build(k, m, construction) for construction in ("cover", "compact")]
    return [
        ((min_symbol - 1) * k * shape.subpacketization + 1, shape)
        for shape in shapes
        if isinstance(shape, Shape)
    ] + [(0, shape_of(k, m, "rs"))]
