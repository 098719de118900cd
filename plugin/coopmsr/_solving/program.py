"""Hands a linear problem to the C compiler, and keeps the programs that come back."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from coopmsr._arguments import Pointer
from coopmsr._kernel import fail, ffi, lib
from coopmsr._shape import Shape

# Longer programs are compiled anew, a few rows at a time, while they run.
MAX_PROGRAM_BYTES = 16 << 20
MAX_CACHE_BYTES = 64 << 20

Build = TypeVar("Build", bound=Callable[..., "Program"])


class Problem:
    """A `coop_problem` in the making, which owns the arrays that it points to."""

    def __init__(self, shape: Shape) -> None:
        self.fields: dict[str, Any] = {
            "n": shape.n,
            "r": shape.m,
            "subpacketization": shape.subpacketization,
        }
        self.arrays: list[Any] = []

    def array(self, c_type: str, items: Sequence[Any]) -> Any:
        self.arrays.append(ffi.new(f"{c_type}[]", items))
        return self.arrays[-1]


class Program:
    """A compiled problem. It runs on any symbol size, and from any number of threads at once."""

    def __init__(self, problem: Problem) -> None:
        compiled = ffi.new("coop_program **")
        source = problem.array("coop_problem", [problem.fields])
        if status := lib.coop_compile(source, MAX_PROGRAM_BYTES, compiled):
            raise fail(status)
        self.handle: Any = ffi.gc(compiled[0], lib.coop_program_free)
        self.address = int(ffi.cast("uintptr_t", self.handle))
        self._arrays = problem.arrays  # the C program points into these
        python_objects = 4096 + 96 * len(problem.arrays)
        self.memory: int = (
            lib.coop_program_bytes(self.handle)
            + sum(map(ffi.sizeof, problem.arrays))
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


def cached(build: Build) -> Build:
    """Keeps what `build` returns. Hold the Program itself for as long as C uses its handle."""
    find = _cache.programs.get

    @wraps(build)
    def lookup(*arguments: Hashable) -> Program:
        program = find((build, arguments))
        if program is None:
            program = build(*arguments)
            _cache.add((build, arguments), program)
        return program

    return cast(Build, lookup)
