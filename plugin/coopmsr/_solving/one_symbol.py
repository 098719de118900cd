"""One lost symbol, as a weighted sum of a few of the helpers' symbols.

A row is a Reed-Solomon word, so the value at one point follows from all but m - 1 of the others.
Those left out are the points that hold lost symbols, and then the dearest to read. Any lost symbol
that still takes part gets an equation of its own, from its own row.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from coopmsr._arguments import Pointer, output
from coopmsr._kernel import ffi, lib
from coopmsr._mesh import Mesh, Symbol
from coopmsr._shape import Shape
from coopmsr._solving.program import Problem, Program, cached

Sum = Mapping[Symbol, int]  # each symbol's factor
Row = Mapping[int, Sum]  # the value at each point

_MOST_UNKNOWNS = 128  # bounds the time that planning takes
_MOST_INPUTS = 128  # of one program, since the kernel has a buffer for each


@lru_cache(maxsize=4096)
def sum_for(shape: Shape, gone: tuple[int, ...], wanted: Symbol) -> Sum | None:
    """None if the rows around it do not determine `wanted`, or only very many of them do."""
    unknowns = [wanted]
    equations: list[Sum] = []
    while len(equations) < len(unknowns):
        equations.append(equation := _best_equation(shape, gone, unknowns[len(equations)]))
        unknowns += [symbol for symbol in equation if symbol[0] in gone and symbol not in unknowns]
        if len(unknowns) > _MOST_UNKNOWNS:
            return None
    size, matrix = len(unknowns), bytearray()
    for i, equation in enumerate(equations):
        matrix += bytes(equation.get(symbol, 0) for symbol in unknowns)
        matrix += bytes(i) + b"\1" + bytes(size - i - 1)
    if not lib.gf_invert(ffi.from_buffer("uint8_t[]", matrix), size):
        return None
    total: dict[Symbol, int] = defaultdict(int)
    for weight, equation in zip(matrix[size : 2 * size], equations, strict=True):
        for symbol, factor in equation.items():
            total[symbol] ^= _times(weight, factor)
    return {symbol: factor for symbol, factor in total.items() if factor and symbol != wanted}


def add_up(factors: bytes, inputs: Sequence[Pointer], target: Pointer, length: int) -> None:
    """Writes the weighted sum of `length` bytes at each input."""
    while len(factors) > _MOST_INPUTS:
        _, subtotal = output(None, length)
        add_up(factors[:_MOST_INPUTS], inputs[:_MOST_INPUTS], subtotal, length)
        factors, inputs = b"\1" + factors[_MOST_INPUTS:], [subtotal, *inputs[_MOST_INPUTS:]]
    _adder(factors).run([*inputs, target], length)


def subtotals_held(terms: int) -> int:
    """How many buffers of `length` bytes `add_up` holds at once."""
    return 2 if terms > _MOST_INPUTS else 0


def _best_equation(shape: Shape, gone: tuple[int, ...], symbol: Symbol) -> Sum:
    rows = _mesh_rows(shape.mesh, symbol) if shape.mesh else [_axes_row(shape, symbol[1])]
    return min(
        (_equation(row, shape.m, gone, symbol) for row in rows),
        key=lambda terms: (sum(node in gone for node, _ in terms), len(terms)),
    )


def _equation(row: Row, m: int, gone: tuple[int, ...], symbol: Symbol) -> Sum:
    """Terms that add up to zero, among them `symbol`."""

    def burden(point: int) -> tuple[bool, bool, int, int]:
        # Lost symbols of this very row go first. Those that remain then lie on a lower level.
        lost = [index for node, index in row[point] if node in gone]
        return symbol in row[point], symbol[1] in lost, len(lost), len(row[point])

    # A tie leaves out the lowest axis. What the others add is adjacent for adjacent rows.
    pivots = bytes(sorted(row, key=burden, reverse=True)[:m])
    terms: dict[Symbol, int] = defaultdict(int)
    for point, value in row.items():
        if weight := lib.gf_lagrange(pivots, len(pivots), 0, point):
            for term, factor in value.items():
                terms[term] ^= _times(weight, factor)
    return terms


def _axes_row(shape: Shape, index: int) -> Row:
    """The terms of "Definition" in docs/codes.md."""
    row = {node + 1: {(node, index): 1} for node in range(shape.n)}
    for g, axis in enumerate(shape.axes):
        stride, members = shape.m**g, axis.members
        if (digit := index // stride % shape.m) >= len(members):
            continue
        for slot in range(shape.m):
            term = members[digit], index + (slot - digit) * stride
            if slot >= len(members):
                row.setdefault(shape.n + 1 + slot, {})[term] = 1
            elif axis.type_ii and slot != digit:
                row[members[slot] + 1][term] = 2 if slot < digit else 1
    return row


def _mesh_rows(mesh: Mesh, symbol: Symbol) -> Iterator[Row]:
    """That of its node's slot, and that of the slot it goes toward."""
    node, index = symbol
    for slot in (mesh.slots[node], index + (index >= mesh.slots[node])):
        row: dict[int, dict[Symbol, int]] = defaultdict(dict)
        for term, point in mesh.row(slot).items():
            row[point][term] = 1
        yield row


def _times(a: int, b: int) -> int:
    product = 0
    while b:
        product ^= a * (b & 1)
        a, b = (a << 1) ^ (0x11D * (a >> 7)), b >> 1
    return product


@cached
def _adder(factors: bytes) -> Program:
    """A problem whose nodes are the inputs, of one symbol each, and whose message is their sum."""
    count = len(factors)
    problem = Problem(Shape(count - 1, 1, count, "rs", (), 1))
    array = problem.array
    inputs = array("coop_sum", [(array("coop_symbol", [(0, i)]), 1) for i in range(count)])
    no_addend, target = array("coop_sum", [(ffi.NULL, 0)]), array("coop_symbol", [(0, count)])
    operation = (count, 1, inputs, no_addend, array("uint8_t", list(factors)), target)
    buffers = [{"symbols": 1, "written": i == count} for i in range(count + 1)]
    problem.fields |= {
        "nodes": array("coop_node", buffers),
        "operations": array("coop_operation", [operation]),
        "operation_count": 1,
    }
    return Program(problem)
