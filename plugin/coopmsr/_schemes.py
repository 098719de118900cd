"""Ways to rebuild lost nodes: what each reads, and the steps that solve it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from coopmsr._crossing import cross_repair
from coopmsr._program import LOST_SLOTS, Role, Step
from coopmsr._selection import Grid, Selection
from coopmsr._shape import Shape


@dataclass(frozen=True, eq=False)
class Scheme:
    """Determines the `erased` nodes, which are all those that it does not read."""

    shape: Shape
    erased: tuple[int, ...]
    grid: Grid
    reads: Mapping[int, Selection]
    steps: Sequence[Step]

    @property
    def symbols_read(self) -> int:
        return sum(selection.symbols for selection in self.reads.values())

    @property
    def on_one_axis(self) -> bool:
        return len(self.grid.axes) == 1


def _others(shape: Shape, nodes: Sequence[int]) -> tuple[int, ...]:
    return tuple(node for node in range(shape.n) if node not in nodes)


def whole_scheme(shape: Shape, helpers: tuple[int, ...]) -> Scheme:
    """Decoding from k or more whole shards (Theorem 1). Those past the first k only lend their
    coupled symbols, which would otherwise have to be solved for."""
    erased, grid = _others(shape, helpers), Grid.of(shape)
    roles = dict.fromkeys(erased, Role.SOLVE_OWN) | dict.fromkeys(helpers[shape.k :], Role.IGNORE)
    return Scheme(shape, erased, grid, dict.fromkeys(helpers, grid.whole()), [Step(roles)])


def axis_roles(shape: Shape, axis: int, solved: Sequence[int]) -> dict[int, Role]:
    """In a row at a lost node's slot, the r unknown points are those of the axis's slots."""
    members = shape.axes[axis].members
    virtual = range(shape.n + len(members), shape.n + shape.m)
    return dict.fromkeys([*members, *virtual], Role.SOLVE_X) | dict.fromkeys(solved, Role.SOLVE_OWN)


def axis_scheme(shape: Shape, axis: int, erased: tuple[int, ...]) -> Scheme:
    """One or two members of an axis, from the rows at their slots (Theorems 2 and 3)."""
    grid = Grid.of(shape, axis)
    rows = grid.slots(*map(shape.axes[axis].members.index, erased))
    step = Step(axis_roles(shape, axis, erased), LOST_SLOTS)
    return Scheme(shape, erased, grid, dict.fromkeys(_others(shape, erased), rows), [step])


def _cross_scheme(shape: Shape, first: int, second: int) -> Scheme:
    axis_of = {node: g for g, axis in enumerate(shape.axes) for node in axis.members}
    axes = axis_of[first], axis_of[second]
    grid = Grid.of(shape, *axes)
    classes, steps = cross_repair(shape, axes, (first, second))
    shared = {chosen: Selection(grid, chosen) for chosen in classes.values()}
    reads = {node: shared[chosen] for node, chosen in classes.items()}
    return Scheme(shape, (first, second), grid, reads, steps)


def repair_axis(shape: Shape, gone: tuple[int, ...]) -> int | None:
    """The axis that repairs these nodes at the bound. The most significant has fewest ranges."""
    for g, axis in reversed(list(enumerate(shape.axes))):
        if set(gone) <= set(axis.members) and (len(gone) == 2 or (len(gone) == 1 and axis.type_ii)):
            return g
    return None


def _candidates(shape: Shape, gone: tuple[int, ...]) -> Iterator[Scheme]:
    yield whole_scheme(shape, _others(shape, gone)[: shape.k])
    axis = repair_axis(shape, gone)
    if axis is not None:
        yield axis_scheme(shape, axis, gone)
    elif shape.construction == "paper" and len(gone) == 1:
        axis = max(g for g, pair in enumerate(shape.axes) if gone[0] in pair.members)
        yield axis_scheme(shape, axis, shape.axes[axis].members)
    elif shape.construction == "compact" and len(gone) == 2 and shape.m > 2:
        yield _cross_scheme(shape, *gone)


@lru_cache(maxsize=512)
def best_scheme(shape: Shape, gone: tuple[int, ...], two_newcomers: bool) -> Scheme:
    """Fewest symbols read, then least traffic, then fewest ranges."""

    def symbols_moved(scheme: Scheme) -> tuple[int, int]:
        messages = 2 if scheme.on_one_axis else shape.m  # in shards / m
        return scheme.symbols_read, messages * two_newcomers

    candidates = list(_candidates(shape, gone))
    least = min(map(symbols_moved, candidates))
    best = [scheme for scheme in candidates if symbols_moved(scheme) == least]
    if len(best) > 1:
        best.sort(key=lambda scheme: sum(part.run_count for part in scheme.reads.values()))
    return best[0]
