"""One C call for each operation. Nothing here explains a fault: it gives None, and the driver
then examines the fragments one by one. At 4 KiB the cost is these few lines, so they stay flat."""

import struct

from pyeclib.ec_iface import ECOutOfMemory

from coopmsr._arguments import Buffer, Pointer, from_buffer, unfilled_bytes
from coopmsr._kernel import fail, lib
from coopmsr._shape import Shape
from coopmsr._solving import decoder, encoder, from_shards
from coopmsr.driver._hash import c_function
from coopmsr.driver._header import AT_INDEX, CONSTRUCTION_IDS, FIXED, header_size

# Below this, zeroing a new bytes object costs less than the call that avoids it.
_ZEROED_SIZE = 16 << 10

_hash = c_function()
lib.coop_use_hash(_hash)


def _fresh(size: int, count: int) -> list[bytes]:
    if size < _ZEROED_SIZE:
        return [bytes(size) for _ in range(count)]
    try:
        return [unfilled_bytes(None, size) for _ in range(count)]
    except MemoryError:
        raise ECOutOfMemory(f"no memory for {count} buffers of {size} bytes") from None


def _raise_unless_doubt(status: int) -> None:
    if status == lib.COOP_NO_MEMORY:
        raise ECOutOfMemory(fail(status))
    if status != lib.COOP_DOUBT:
        raise fail(status)


def encode(shape: Shape, data: Pointer) -> list[bytes]:
    size = len(data)
    length = header_size(shape.n) + shape.shard_size(size)
    fragments = _fresh(length, shape.n)
    program, construction = encoder(shape), CONSTRUCTION_IDS[shape.construction]
    targets = list(map(from_buffer, fragments))
    if status := lib.coop_encode_fragments(
        program.handle, construction, data, size, targets, length
    ):
        _raise_unless_doubt(status)
    return fragments


def _inputs(
    shapes: dict[tuple[int, ...], Shape], fragments: list[Buffer]
) -> tuple[Shape, int, int, tuple[int, ...], list[Pointer]] | None:
    """The shape, data length, fragment length, indexes and pointers, if all are plausible."""
    try:
        pointers = list(map(from_buffer, fragments))
        fields = FIXED.unpack_from(fragments[0])
        shape, size = shapes[fields[5:8]], fields[8]
        present = tuple(sorted({fragment[AT_INDEX] for fragment in fragments}))
        (length,) = set(map(len, pointers))
    except (TypeError, ValueError, BufferError, LookupError, struct.error):
        return None
    if (
        length != header_size(shape.n) + shape.shard_size(size)
        or len(present) < shape.k
        or not (type(present[0]) is int and present[0] >= 0 and present[-1] < shape.n)
    ):
        return None
    return shape, size, length, present, pointers


def decode(shapes: dict[tuple[int, ...], Shape], fragments: list[Buffer]) -> bytes | None:
    if not (inputs := _inputs(shapes, fragments)):
        return None
    shape, size, length, present, pointers = inputs
    program = decoder(shape, present)
    data = bytes(size) if size < _ZEROED_SIZE else _fresh(size, 1)[0]
    status = lib.coop_decode_fragments(program.handle, pointers, len(pointers), length, data, size)
    if status:
        _raise_unless_doubt(status)
        return None
    return data


def rebuild(
    shapes: dict[tuple[int, ...], Shape], fragments: list[Buffer], wanted: tuple[int, ...]
) -> list[bytes] | None:
    if not (inputs := _inputs(shapes, fragments)):
        return None
    shape, _, length, present, pointers = inputs
    if not set(wanted).isdisjoint(present):
        return None
    program, rebuilt = from_shards(shape, present, wanted), _fresh(length, len(wanted))
    targets = list(map(from_buffer, rebuilt))
    status = lib.coop_rebuild_fragments(program.handle, pointers, len(pointers), length, targets)
    if status:
        _raise_unless_doubt(status)
        return None
    return rebuilt
