"""Repair plans and their newcomers. They name byte ranges; the caller fetches them."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any

from coopmsr._arguments import Buffer, Pointer, helper_pointers, output, outputs, readable
from coopmsr._kernel import builtin, fail, ffi, lib
from coopmsr._shape import Shape, shape_of
from coopmsr._solving.choice import best_scheme, from_reads
from coopmsr._solving.selection import Ranges, Selection

# In `_binding.c`. It gives None unless its arguments are sound and of the plainest types.
_rebuild = builtin(lib.coop_code_method(2), None, fail)


class _Reader:
    """Something that needs part of each helper's shard."""

    def __init__(self, n: int, parts: Mapping[int, Selection], symbol_size: int) -> None:
        self._n = n
        self._parts = parts
        self._symbol_size = symbol_size
        self._lengths = {helper: part.symbols * symbol_size for helper, part in parts.items()}

    @cached_property
    def _ranges(self) -> dict[int, Ranges]:
        return {helper: Ranges(part, self._symbol_size) for helper, part in self._parts.items()}

    @property
    def reads(self) -> Mapping[int, Sequence[tuple[int, int]]]:
        """For each helper, ascending (offset, length) ranges of its shard, touching ones joined."""
        return dict(self._ranges)  # a copy, since plans are shared

    @property
    def bytes_read(self) -> int:
        """The total length of `reads`."""
        return sum(self._lengths.values())

    @property
    def range_count(self) -> int:
        """The number of ranges in `reads`: on S3, one GET each."""
        return sum(map(len, self._ranges.values()))

    def _pointers(self, data: Mapping[int, Buffer]) -> list[Pointer]:
        return helper_pointers(data, self._lengths, self._n)


class RepairPlan(_Reader):
    """What to read to rebuild some nodes' shards. Made by `Code.plan_repair`; immutable.

    Its reads are for one process. What both newcomers of a mesh pair need is in them once.
    """

    def __init__(
        self, shape: Shape, lost: tuple[int, ...], unavailable: tuple[int, ...], shard_size: int
    ) -> None:
        self._scheme = best_scheme(shape, tuple(sorted(lost + unavailable)), len(lost) == 2)
        super().__init__(shape.n, self._scheme.reads, shard_size // shape.subpacketization)
        self._lost = lost
        self._shard_size = shard_size
        self._recipe = (shape.k, shape.m, shape.construction, lost, unavailable, shard_size)

    @property
    def lost(self) -> tuple[int, ...]:
        """The nodes to rebuild, in ascending order."""
        return self._lost

    @property
    def shard_size(self) -> int:
        return self._shard_size

    @cached_property
    def newcomers(self) -> Mapping[int, "Newcomer"]:
        """The two halves of a two-node plan, by node. Other plans have none."""
        nodes = self._lost if len(self._lost) == 2 else ()
        return MappingProxyType({node: Newcomer(self, node) for node in nodes})

    @property
    def bytes_exchanged(self) -> int:
        """The total length of the newcomers' messages."""
        return sum(newcomer.message_size for newcomer in self.newcomers.values())

    def rebuild(
        self, data: Mapping[int, Buffer], out: Mapping[int, Buffer] | None = None
    ) -> dict[int, Buffer]:
        """The lost shards, from each helper's ranges concatenated in order.

        They are `bytes`, or the buffers in `out`. Nothing is verified: a wrong byte in `data`
        gives a wrong shard.
        """
        program = from_reads(self._scheme, self._lost)
        shards: dict[int, Buffer] | None = _rebuild(program, self._symbol_size, data, out)
        if shards is None:
            pointers = self._pointers(data)
            shards = outputs(out, self._lost, self._shard_size, pointers)
            program.run(pointers, self._symbol_size)
        return shards

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_plan, self._recipe

    def __repr__(self) -> str:
        return (
            f"<RepairPlan for nodes {list(self._lost)}: "
            f"{self.bytes_read} bytes from {len(self._parts)} helpers>"
        )


class Newcomer(_Reader):
    """The replacement for one node of a pair. It keeps no state, and can be pickled.

    On one axis, or in two slots of mesh, each newcomer reads its own part of every helper and sends
    1/m of a shard. For any other pair the lower node reads everything and sends the other its
    shard, and gets an empty message.
    """

    def __init__(self, plan: RepairPlan, node: int) -> None:
        self._plan, self._node = plan, node
        scheme = self._scheme = plan._scheme
        self._side = scheme.side(node)
        if self._side:
            parts = self._side.reads
            self._sent = self._received = plan.shard_size // scheme.shape.m
        elif node == plan.lost[0]:
            parts, self._sent, self._received = scheme.reads, plan.shard_size, 0
        else:
            parts, self._sent, self._received = {}, 0, plan.shard_size
        super().__init__(scheme.shape.n, parts, plan._symbol_size)

    @property
    def node(self) -> int:
        return self._node

    @property
    def partner(self) -> int:
        return sum(self._plan.lost) - self._node

    @property
    def message_size(self) -> int:
        """The length of what `message` returns."""
        return self._sent

    def message(self, data: Mapping[int, Buffer], out: Buffer | None = None) -> Buffer:
        """What to send the partner, from this newcomer's own reads: new `bytes`, or `out`."""
        pointers = self._pointers(data)
        message, target = output(out, self._sent)
        if self._side:
            self._side.write_message(pointers, target, self._symbol_size)
        elif self._parts:
            pointers[self.partner] = target
            from_reads(self._scheme, (self.partner,)).run(pointers, self._symbol_size)
        return message

    def finish(
        self, data: Mapping[int, Buffer], message: Buffer, out: Buffer | None = None
    ) -> Buffer:
        """This node's shard, from the same reads and the partner's message. Verifies nothing."""
        pointers = self._pointers(data)
        received = pointers[self._n] = readable(message, self._received, "message")
        shard, pointers[self._node] = output(out, self._plan.shard_size)
        if self._side:
            self._side.finish(pointers, self._symbol_size)
        elif self._parts:
            from_reads(self._scheme, (self._node,)).run(pointers, self._symbol_size)
        else:
            ffi.memmove(pointers[self._node], received, self._received)
        return shard

    def __reduce__(self) -> tuple[Any, ...]:
        return Newcomer, (self._plan, self._node)

    def __repr__(self) -> str:
        return f"<Newcomer for node {self._node}, with {self.partner}: {self.bytes_read} bytes>"


cached_plan = lru_cache(maxsize=512)(RepairPlan)


def _restore_plan(k: int, m: int, construction: str, *request: Any) -> RepairPlan:
    return cached_plan(shape_of(k, m, construction), *request)
