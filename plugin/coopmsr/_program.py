"""Hands a linear problem to the C compiler of rows, and keeps the programs that come back."""

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import wraps
from typing import Any, TypeVarTuple

from coopmsr._arguments import Pointer
from coopmsr._kernel import fail, ffi, lib
from coopmsr._selection import Grid, Selection
from coopmsr._shape import Shape

# Longer programs are compiled anew, a few rows at a time, while they run.
MAX_PROGRAM_BYTES = 16 << 20
MAX_CACHE_BYTES = 64 << 20
LOST_SLOTS: int = lib.COOP_LOST_SLOTS

Arguments = TypeVarTuple("Arguments")


class Role(IntEnum):
    """What a step does with a point whose value it cannot add up; see `coop_role`."""

    IGNORE = lib.COOP_IGNORE
    SOLVE_OWN = lib.COOP_SOLVE_OWN
    SOLVE_X = lib.COOP_SOLVE_X
    SOLVE_Y = lib.COOP_SOLVE_Y


@dataclass(frozen=True)
class Step:
    """Solves the rows of class (x, y). Node j is point j, and virtual slot w is point n + w."""

    roles: Mapping[int, Role]
    x: int = 0
    y: int = 0


@dataclass(frozen=True)
class View:
    """Where a node's symbols are: in the caller's buffer, in scratch, or else taken as zero."""

    buffer: Selection | None = None
    scratch: Selection | None = None
    written: bool = False

    def places(self, grid: Grid) -> list[tuple[int, ...]]:
        found = {
            row_class: (home, *place)
            for home, part in ((lib.COOP_SCRATCH, self.scratch), (lib.COOP_BUFFER, self.buffer))
            if part
            for row_class, place in part.places().items()
        }
        return [found.get((x, y), (lib.COOP_ZERO,)) for y in range(grid.y) for x in range(grid.x)]


class Program:
    """A compiled problem. It runs on any symbol size, and from any number of threads at once.

    `views` is by node; the key n is a newcomer's message from `sender`.
    """

    def __init__(
        self,
        shape: Shape,
        grid: Grid,
        views: Mapping[int, View],
        steps: Sequence[Step],
        lost: Iterable[int],
        sender: int = -1,
    ) -> None:
        lost = set(lost)
        places: list[tuple[int, ...]] = []
        first_place: dict[View, int] = {}
        nodes, scratch_symbols = [], 0
        for node in range(shape.n + 1):
            view = views.get(node, View())
            if view not in first_place:
                first_place[view] = len(places)
                places += view.places(grid)
            symbols = view.buffer.symbols if view.buffer else 0
            nodes.append((first_place[view], scratch_symbols, symbols, view.written, node in lost))
            scratch_symbols += view.scratch.symbols if view.scratch else 0

        points = range(shape.n + shape.m)
        owners = [
            owner for axis in shape.axes for owner in (axis.members + (-1,) * shape.m)[: shape.m]
        ]
        arrays = {
            "owners": ffi.new("int16_t[]", owners),
            "type_ii": ffi.new("uint8_t[]", [axis.type_ii for axis in shape.axes]),
            "nodes": ffi.new("coop_node[]", nodes),
            "places": ffi.new("coop_place[]", places),
            "steps": ffi.new(
                "coop_step[]",
                [(s.x, s.y, [s.roles.get(p, lib.COOP_KNOWN) for p in points]) for s in steps],
            ),
        }
        axis_x, axis_y = (*grid.axes, -1, -1)[:2]
        problem = ffi.new(
            "coop_problem *",
            {
                **arrays,
                "n": shape.n,
                "r": shape.m,
                "axis_count": len(shape.axes),
                "axis_x": axis_x,
                "axis_y": axis_y,
                "step_count": len(steps),
                "sender": sender,
                "scratch_symbols": scratch_symbols,
            },
        )
        compiled = ffi.new("coop_program **")
        if status := lib.coop_compile(problem, MAX_PROGRAM_BYTES, compiled):
            raise fail(status)
        self.handle: Any = ffi.gc(compiled[0], lib.coop_program_free)
        self.address = int(ffi.cast("uintptr_t", self.handle))
        self._problem = (problem, arrays)  # the C program points into these
        python_objects = 4096
        self.memory: int = (
            lib.coop_program_bytes(self.handle)
            + sum(map(ffi.sizeof, arrays.values()))
            + python_objects
        )

    def run(self, pointers: list[Pointer], symbol_size: int) -> None:
        if status := lib.coop_run(self.handle, pointers, symbol_size):
            raise fail(status)


class _Cache:
    """Programs by the call that made them. The oldest go first; a hit takes no lock."""

    def __init__(self) -> None:
        self.programs: dict[Hashable, Program] = {}
        self.memory = 0
        self._lock = threading.Lock()

    def add(self, key: Hashable, program: Program) -> None:
        # Never wait: the holder may be a thread that a fork left behind, or a green thread.
        if not self._lock.acquire(blocking=False):
            return
        try:
            if self.programs.setdefault(key, program) is program:
                self.memory += program.memory
            while self.memory > MAX_CACHE_BYTES:
                self.memory -= self.programs.pop(next(iter(self.programs))).memory
        finally:
            self._lock.release()


_cache = _Cache()


def cached(build: Callable[[*Arguments], Program]) -> Callable[[*Arguments], Program]:
    """Keeps what `build` returns. Hold the Program itself for as long as C uses its handle."""
    find = _cache.programs.get

    @wraps(build)
    def lookup(*arguments: *Arguments) -> Program:
        program = find((build, arguments))
        if program is None:
            program = build(*arguments)
            _cache.add((build, arguments), program)
        return program

    return lookup
