"""The codec: bytes in, bytes out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from coopmsr._arguments import (
    Buffer,
    Pointer,
    byte_count,
    mapping,
    node_set,
    outputs,
    readable,
    writable,
)
from coopmsr._auto import cheapest, ladder
from coopmsr._errors import BufferUseError, LengthError, NodeError, ShapeError, TooFewShardsError
from coopmsr._kernel import builtin, fail, ffi, lib
from coopmsr._range import RangePlan, cached_range_plan
from coopmsr._repair import RepairPlan, cached_plan
from coopmsr._shape import shape_of
from coopmsr._solving.choice import decoder, encoder, from_shards

Result = TypeVar("Result")

# In `_binding.c`. They give None unless their arguments are sound and of the plainest types.
_encode, _decode = (builtin(lib.coop_code_method(index), decoder, fail) for index in (0, 1))


def _settled(result: Result | None) -> Result:
    if result is None:
        raise BufferUseError("a buffer changed its length during the call")
    return result


class Code:
    """An MDS code over k data nodes and m parity nodes: any k shards give back the data.

    A shard is cut into ℓ symbols, so that a repair can read some and leave the rest:

        data --encode--> k + m shards --plan.reads--> ranges --plan.rebuild--> lost shards

    >>> code = Code(k=4, m=3, construction="cover")
    >>> shards = code.encode(b"some data" * 1000)
    >>> plan = code.plan_repair([1, 5], shard_size=len(shards[0]))
    >>> round(plan.bytes_read / len(shards[0]), 2)  # Reed-Solomon reads 4
    3.33
    >>> data = {
    ...     helper: b"".join(shards[helper][at : at + size] for at, size in ranges)
    ...     for helper, ranges in plan.reads.items()
    ... }
    >>> plan.rebuild(data) == {1: shards[1], 5: shards[5]}
    True

    A code is immutable and safe to share between threads. Shards have no header or checksum,
    and no method detects a damaged one. Without a `construction` it is compact, or rs if m is 1.
    """

    __slots__ = ("_shape",)

    def __init__(self, k: int, m: int, construction: str | None = None) -> None:
        if construction is None:
            construction = "rs" if m == 1 else "compact"
        self._shape = shape_of(k, m, construction)

    @classmethod
    def auto(
        cls,
        k: int,
        m: int,
        size: int,
        min_symbol: int | None = None,
        *,
        request_cost: int | None = None,
    ) -> "Code":
        """The code for stripes of `size` bytes. Store its `construction` with the shards.

        With `request_cost`, it is the cheapest of rs, mesh and compact for one lost node, where
        each range costs as much as that many bytes. Otherwise it is the first of cover and compact
        that has symbols of at least `min_symbol` bytes, 256 by default, else rs.
        """
        size = byte_count(size, "size")
        if request_cost is None:
            least = byte_count(256 if min_symbol is None else min_symbol, "min_symbol")
            shape = next(shape for smallest, shape in ladder(k, m, least) if size >= smallest)
        elif min_symbol is None:
            shape = cheapest(k, m, size, byte_count(request_cost, "request_cost"))
        else:
            raise ShapeError("min_symbol and request_cost are two rules for auto: give only one")
        return cls(k, m, shape.construction)

    @property
    def k(self) -> int:
        return self._shape.k

    @property
    def m(self) -> int:
        return self._shape.m

    @property
    def n(self) -> int:
        return self._shape.n

    @property
    def construction(self) -> str:
        return self._shape.construction

    @property
    def subpacketization(self) -> int:
        """ℓ, the number of symbols in a shard."""
        return self._shape.subpacketization

    def shard_size(self, size: int) -> int:
        """The length of each shard of `size` bytes of data: ℓ ⌈size / kℓ⌉."""
        return self._shape.shard_size(byte_count(size, "size"))

    def encode(self, data: Buffer, out: Sequence[Buffer] | None = None) -> list[Buffer]:
        """The k + m shards of `data`: new `bytes`, or the buffers in `out`.

        The first k are the data, padded with zeros. One that already is its own slice of `data`
        is not copied.
        """
        program = encoder(self._shape)
        shards: list[Buffer] | None = _encode(program, data, out)
        if shards is None:
            shards = _encode(program, *self._plain_encode(data, out))
        return _settled(shards)

    def decode(self, shards: Mapping[int, Buffer], size: int, out: Buffer | None = None) -> Buffer:
        """The original `size` bytes, from any k or more shards by node: new `bytes`, or `out`.

        A data shard that already is its own slice of `out` is not copied.
        """
        shape = self._shape
        data = _decode(shape, shape.k, shape.n, shards, size, out)
        if data is None:
            data = _decode(shape, shape.k, shape.n, *self._plain_decode(shards, size, out))
        return _settled(data)

    def reconstruct(
        self,
        shards: Mapping[int, Buffer],
        nodes: Iterable[int],
        out: Mapping[int, Buffer] | None = None,
    ) -> dict[int, Buffer]:
        """The shards of `nodes`, from k or more others held whole: `bytes`, or those in `out`."""
        shape = self._shape
        wanted = node_set(nodes, shape.n, "nodes")
        present, pointers, shard_size = self._inputs(shards)
        if given := [node for node in wanted if node in shards]:
            raise NodeError(f"nodes {given} are to be rebuilt, but are among the shards given")
        rebuilt = outputs(out, wanted, shard_size, pointers)
        from_shards(shape, present, wanted).run(pointers, shard_size // shape.subpacketization)
        return rebuilt

    def plan_repair(
        self, lost: Iterable[int], shard_size: int, unavailable: Iterable[int] = ()
    ) -> RepairPlan:
        """The cheapest way to rebuild `lost` without reading `unavailable`. It does no I/O."""
        lost = node_set(lost, self.n, "lost")
        unavailable = node_set(unavailable, self.n, "unavailable")
        shard_size = self._whole_symbols(byte_count(shard_size, "shard_size"))
        if not lost:
            raise NodeError("lost must name at least one node")
        self._require_survivable(lost, unavailable)
        return cached_plan(self._shape, lost, unavailable, shard_size)

    def plan_range(
        self,
        lost: int,
        shard_size: int,
        offset: int,
        length: int,
        unavailable: Iterable[int] = (),
        *,
        request_cost: int = 0,
    ) -> RangePlan:
        """A way to rebuild `length` bytes at `offset` of one lost node's shard. It does no I/O.

        It reads either the rows around those bytes, or their columns of the repair plan: whichever
        is cheaper, where each range costs as much as `request_cost` bytes.

        >>> code = Code(k=8, m=4)
        >>> plan = code.plan_range(1, shard_size=32 << 20, offset=5000, length=100)
        >>> plan.range_count, plan.bytes_read
        (14, 1400)
        """
        if isinstance(lost, Iterable):
            raise NodeError(f"lost must be one node index, not {lost!r}")
        (lost,) = node_set([lost], self.n, "lost")
        unavailable = node_set(unavailable, self.n, "unavailable")
        shard_size = self._whole_symbols(byte_count(shard_size, "shard_size"))
        offset, length = byte_count(offset, "offset"), byte_count(length, "length")
        request_cost = byte_count(request_cost, "request_cost")
        if offset + length > shard_size:
            raise LengthError(
                f"offset + length must be at most the shard_size of {shard_size}, "
                f"not {offset} + {length}"
            )
        self._require_survivable((lost,), unavailable)
        return cached_range_plan(
            self._shape, lost, offset, length, shard_size, unavailable, request_cost
        )

    def _require_survivable(self, lost: tuple[int, ...], unavailable: tuple[int, ...]) -> None:
        if both := sorted(set(lost) & set(unavailable)):
            raise NodeError(f"nodes {both} are in both lost and unavailable")
        if (gone := len(lost) + len(unavailable)) > self.m:
            raise TooFewShardsError(
                f"{gone} nodes are lost or unavailable, and {self!r} survives at most {self.m}"
            )

    def _plain_encode(self, data: Buffer, out: Sequence[Buffer] | None) -> tuple[Any, ...]:
        """Names the fault in these arguments, or gives them in the types that C takes."""
        source = readable(data, None, "data")
        if out is not None:
            out = list(out) if isinstance(out, Iterable) else []
            if len(out) != self.n:
                raise NodeError(f"out must be a list of {self.n} buffers, one for each node")
            for node, shard in enumerate(out):
                writable(shard, self.shard_size(len(source)), node)
        return ffi.buffer(source), out

    def _plain_decode(
        self, shards: Mapping[int, Buffer], size: int, out: Buffer | None
    ) -> tuple[Any, ...]:
        """As `_plain_encode`."""
        size = byte_count(size, "size")
        present, pointers, shard_size = self._inputs(shards)
        if shard_size != self.shard_size(size):
            raise LengthError(
                f"size {size} has shards of {self.shard_size(size)} bytes under {self!r}, "
                f"but these have {shard_size}"
            )
        if out is not None:
            writable(out, size)
        return {node: ffi.buffer(pointers[node]) for node in present}, size, out

    def _whole_symbols(self, shard_size: int) -> int:
        if shard_size % self._shape.subpacketization:
            raise LengthError(
                f"a shard of {self!r} is a multiple of {self.subpacketization} bytes long, "
                f"not {shard_size}"
            )
        return shard_size

    def _inputs(self, shards: Mapping[int, Buffer]) -> tuple[tuple[int, ...], list[Pointer], int]:
        """The nodes present, a pointer for each node, and the shards' common length."""
        shape = self._shape
        present = node_set(mapping(shards, "shards"), shape.n, "shards")
        if len(present) < shape.k:
            raise TooFewShardsError(f"{self!r} needs {shape.k} shards, and got {len(present)}")
        pointers = [ffi.NULL] * (shape.n + 1)
        length = len(readable(shards[present[0]], None, "shards", present[0]))
        for node in present:
            pointers[node] = readable(shards[node], length, "shards", node)
        return present, pointers, self._whole_symbols(length)

    def _key(self) -> tuple[int, int, str]:
        return self.k, self.m, self.construction

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Code) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._key()

    def __repr__(self) -> str:
        return f"Code(k={self.k}, m={self.m}, construction={self.construction!r})"
