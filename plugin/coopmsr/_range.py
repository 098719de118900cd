"""Plans for a byte range of one lost shard: from the rows around it, or from a repair's columns."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

from coopmsr._arguments import Buffer, Pointer, helper_pointers, output, require_apart
from coopmsr._kernel import ffi
from coopmsr._repair import cached_plan
from coopmsr._shape import Shape, shape_of
from coopmsr._solving.choice import best_scheme, from_reads
from coopmsr._solving.one_symbol import Sum, add_up, subtotals_held, sum_for

Range = tuple[int, int]  # (offset, length)

_MOST_TERMS = 1024  # of a range's sums, since Python plans and points at each
_WIDEST_STRIP = 32 << 10  # The kernel's scratch holds less than this much of each symbol.


class _Request(NamedTuple):
    shape: Shape
    node: int
    offset: int
    length: int
    shard_size: int
    unavailable: tuple[int, ...]
    request_cost: int

    @property
    def gone(self) -> tuple[int, ...]:
        return tuple(sorted((self.node, *self.unavailable)))

    @property
    def symbol_size(self) -> int:
        return self.shard_size // self.shape.subpacketization


class _Piece(NamedTuple):
    """The part of a range that lies in one symbol."""

    row: int
    left: int
    width: int


class RangePlan(ABC):
    """What to read to rebuild some bytes of a lost shard. Made by `Code.plan_range`; immutable."""

    def __init__(self, request: _Request, lengths: Mapping[int, int]) -> None:
        self._request, self._lengths = request, lengths

    @property
    @abstractmethod
    def reads(self) -> Mapping[int, Sequence[tuple[int, int]]]:
        """For each helper, ascending (offset, length) ranges of its shard, touching ones joined."""

    @property
    def bytes_read(self) -> int:
        """The total length of `reads`."""
        return sum(self._lengths.values())

    @property
    @abstractmethod
    def range_count(self) -> int:
        """The number of ranges in `reads`: on S3, one GET each."""

    @property
    @abstractmethod
    def scratch_size(self) -> int:
        """The most bytes of symbols that `rebuild` holds, besides its data and its result."""

    def rebuild(self, data: Mapping[int, Buffer], out: Buffer | None = None) -> Buffer:
        """The range, from each helper's ranges concatenated in order: new `bytes`, or `out`.

        Nothing is verified: a wrong byte in `data` gives wrong bytes.
        """
        pointers = helper_pointers(data, self._lengths, self._request.shape.n)
        result, target = output(out, self._request.length)
        require_apart(target, [pointers[helper] for helper in self._lengths])
        self._write(pointers, target)
        return result

    @abstractmethod
    def _write(self, pointers: list[Pointer], target: Pointer) -> None: ...

    def _cost(self) -> tuple[int, int]:
        return self.bytes_read + self._request.request_cost * self.range_count, self.range_count

    def __reduce__(self) -> tuple[Any, ...]:
        shape, *request = self._request
        return _restore_plan, (shape.k, shape.m, shape.construction, *request)

    def __repr__(self) -> str:
        request = self._request
        return (
            f"<RangePlan for {request.length} bytes at {request.offset} of node {request.node}: "
            f"{self.bytes_read} bytes from {len(self._lengths)} helpers>"
        )


class _ByRows(RangePlan):
    """Each piece is a sum of the same bytes of a few symbols."""

    def __init__(self, request: _Request, sums: Mapping[_Piece, Sum]) -> None:
        wanted, size = defaultdict(list), request.symbol_size
        for piece, terms in sums.items():
            for helper, index in terms:
                wanted[helper].append((index * size + piece.left, piece.width))
        self._sums = sums
        self._reads = {helper: _joined(sorted(wanted[helper])) for helper in sorted(wanted)}
        self._starts = {
            helper: [0, *accumulate(length for _, length in ranges)]
            for helper, ranges in self._reads.items()
        }
        """Where each range lies in its helper's data, and then where that ends."""
        super().__init__(request, {helper: starts[-1] for helper, starts in self._starts.items()})

    @property
    def reads(self) -> dict[int, list[Range]]:
        return {helper: list(ranges) for helper, ranges in self._reads.items()}

    @property
    def range_count(self) -> int:
        return sum(map(len, self._reads.values()))

    @property
    def scratch_size(self) -> int:
        held = (piece.width * subtotals_held(len(terms)) for piece, terms in self._sums.items())
        return max(held, default=0)

    def _write(self, pointers: list[Pointer], target: Pointer) -> None:
        size, done = self._request.symbol_size, 0
        for piece, terms in self._sums.items():
            inputs = [
                pointers[helper] + self._place(helper, index * size + piece.left)
                for helper, index in terms
            ]
            add_up(bytes(terms.values()), inputs, target + done, piece.width)
            done += piece.width

    def _place(self, helper: int, offset: int) -> int:
        """Where this byte of a helper's shard is in its data."""
        ranges = self._reads[helper]
        found = bisect_right(ranges, offset, key=lambda pair: pair[0]) - 1
        return self._starts[helper][found] + offset - ranges[found][0]


class _ByColumns(RangePlan):
    """The repair plan, on a shard whose symbols have only the byte positions that the range has."""

    def __init__(self, request: _Request) -> None:
        shape, size, length = request.shape, request.symbol_size, request.length
        row, left = divmod(request.offset, size)
        self._width = min(length, size)
        if length >= size:
            self._columns, self._first = [(0, size)], request.offset
        elif (wrapped := left + length - size) > 0:
            self._columns, self._first = [(0, wrapped), (left, size - left)], row * length + wrapped
        else:
            self._columns, self._first = [(left, length)], row * length
        self._scheme = best_scheme(shape, request.gone, False)
        self._narrow_size = shape.subpacketization * self._width
        parts = self._scheme.reads.items()
        super().__init__(request, {helper: part.symbols * self._width for helper, part in parts})

    @property
    def reads(self) -> Mapping[int, Sequence[Range]]:
        request = self._request
        whole = cached_plan(request.shape, (request.node,), request.unavailable, request.shard_size)
        if self._width == request.symbol_size:
            return whole.reads
        return {helper: _joined(self._narrowed(ranges)) for helper, ranges in whole.reads.items()}

    @property
    def range_count(self) -> int:
        if self._width == self._request.symbol_size:
            return self._scheme.range_count
        # Where the columns wrap, the end of each symbol joins the start of the next.
        return self._scheme.symbols_read + self._scheme.range_count * (len(self._columns) - 1)

    @property
    def scratch_size(self) -> int:
        # The kernel has a strip of each erased node, and under mesh as much again for equations.
        strip = self._request.shape.subpacketization * min(self._width, _WIDEST_STRIP)
        kernel = (2 * len(self._scheme.erased) - 1) * strip
        return kernel + (0 if self._request.length == self._narrow_size else self._narrow_size)

    def _write(self, pointers: list[Pointer], target: Pointer) -> None:
        node, length = self._request.node, self._request.length
        is_all = length == self._narrow_size
        pointers[node] = target if is_all else output(None, self._narrow_size)[1]
        from_reads(self._scheme, (node,)).run(pointers, self._width)
        if not is_all:
            ffi.memmove(target, pointers[node] + self._first, length)

    def _narrowed(self, ranges: Iterable[Range]) -> Iterator[Range]:
        for offset, length in ranges:
            for symbol in range(offset, offset + length, self._request.symbol_size):
                for left, width in self._columns:
                    yield symbol + left, width


def _joined(ascending: Iterable[Range]) -> list[Range]:
    joined: list[Range] = []
    for offset, length in ascending:
        if joined and offset <= sum(joined[-1]):
            first, before = joined[-1]
            joined[-1] = first, max(before, offset + length - first)
        else:
            joined.append((offset, length))
    return joined


def _by_rows(request: _Request) -> _ByRows | None:
    size, end, gone = request.symbol_size, request.offset + request.length, request.gone
    rows, term_count = range(request.offset // size, -(-end // size)), 0
    sums: dict[_Piece, Sum] = {}
    for row in rows:
        if len(rows) > 2 and len(rows) * term_count > _MOST_TERMS * len(sums):
            return None  # At this rate they will be too many.
        if (terms := sum_for(request.shape, gone, (request.node, row))) is None:
            return None
        left = max(0, request.offset - row * size)
        sums[_Piece(row, left, min(size, end - row * size) - left)] = terms
        term_count += len(terms)
    return _ByRows(request, sums)


@lru_cache(maxsize=256)
def cached_range_plan(*arguments: Any) -> RangePlan:
    """Takes the fields of `_Request`."""
    request = _Request(*arguments)
    if not request.length:
        return _ByRows(request, {})
    columns = _ByColumns(request)
    # A row needs the range's own length from each of k helpers, at the least.
    if columns._cost()[0] <= request.shape.k * (request.length + request.request_cost):
        return columns
    rows = _by_rows(request)
    return rows if rows and rows._cost() < columns._cost() else columns


def _restore_plan(k: int, m: int, construction: str, *request: Any) -> RangePlan:
    return cached_range_plan(shape_of(k, m, construction), *request)
