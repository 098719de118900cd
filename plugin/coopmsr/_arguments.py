"""Checks callers' arguments, and turns their buffers into pointers. C trusts what passes here."""

import ctypes
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from coopmsr._errors import BufferUseError, LengthError, NodeError, TooFewShardsError
from coopmsr._kernel import fail, ffi, lib

# Anything with the buffer protocol, which has no type before Python 3.12.
Buffer: TypeAlias = Any
# A cffi char[] that keeps its buffer alive; len() gives its bytes.
Pointer: TypeAlias = Any

# With NULL it gives a bytes object to fill: no zeroing first, and no copy afterwards.
_unfilled_bytes: Callable[[None, int], bytes] = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t
)(("PyBytes_FromStringAndSize", ctypes.pythonapi))

_from_buffer: Callable[..., Pointer] = ffi.from_buffer
_CHARS = ffi.typeof("char[]")
_NOT_A_PLAIN_BUFFER = (TypeError, ValueError, BufferError)


def _wrong_length(pointer: Pointer, length: int, name: str, node: int | None) -> LengthError:
    return LengthError(f"{_label(name, node)} must have {length} bytes, not {len(pointer)}")


def _label(name: str, node: int | None) -> str:
    return name if node is None else f"{name}[{node}]"


def readable(buffer: Buffer, length: int | None, name: str, node: int | None = None) -> Pointer:
    """Points at an input. Only a buffer with gaps, such as a strided array, is copied."""
    try:
        pointer = _from_buffer(buffer)
    except _NOT_A_PLAIN_BUFFER:
        try:
            pointer = _from_buffer(memoryview(buffer).tobytes())
        except _NOT_A_PLAIN_BUFFER as error:
            raise BufferUseError(f"{_label(name, node)} must be bytes-like: {error}") from None
    if len(pointer) != length and length is not None:
        raise _wrong_length(pointer, length, name, node)
    return pointer


def writable(buffer: Buffer, length: int, node: int | None = None) -> Pointer:
    try:
        pointer = _from_buffer(_CHARS, buffer, True)
    except _NOT_A_PLAIN_BUFFER as error:
        raise BufferUseError(
            f"{_label('out', node)} must be a writable, contiguous buffer: {error}"
        ) from None
    if len(pointer) != length:
        raise _wrong_length(pointer, length, "out", node)
    return pointer


def output(out: Buffer | None, length: int) -> tuple[Buffer, Pointer]:
    """The caller's buffer or a new bytes object, and where to write it."""
    if out is not None:
        return out, writable(out, length)
    result = _unfilled_bytes(None, length)
    return result, _from_buffer(result)


def outputs(
    out: Mapping[int, Buffer] | None, nodes: Sequence[int], length: int, pointers: list[Pointer]
) -> dict[int, Buffer]:
    """As `output`, for a shard of each node; fills in those entries of `pointers`."""
    if out is None:
        results = {}
        for node in nodes:
            results[node], pointers[node] = output(None, length)
        return results
    if mapping(out, "out").keys() != set(nodes):
        raise NodeError(f"out must have a buffer for each of nodes {list(nodes)}, not {list(out)}")
    for node in nodes:
        pointers[node] = writable(out[node], length, node)
    return dict(out)


def helper_pointers(
    data: Mapping[int, Buffer], lengths: Mapping[int, int], n: int
) -> list[Pointer]:
    """A pointer for each node and the message. `data` must have just these helpers and lengths."""
    if mapping(data, "data").keys() != lengths.keys():
        if missing := [helper for helper in lengths if helper not in data]:
            raise TooFewShardsError(f"data lacks the ranges of helpers {missing}")
        unplanned = [helper for helper in data if helper not in lengths]
        raise NodeError(f"data has nodes {unplanned}, from which nothing was to be read")
    pointers = [ffi.NULL] * (n + 1)
    for helper, length in lengths.items():
        pointers[helper] = readable(data[helper], length, "data", helper)
    return pointers


def require_apart(target: Pointer, inputs: Iterable[Pointer]) -> None:
    """For an output that is written in steps, of which the kernel sees one at a time."""
    start = target + 0  # cffi subtracts pointers, but not arrays
    if any(-len(source) < source + 0 - start < len(target) for source in inputs):
        raise fail(lib.COOP_OVERLAP)


def mapping(value: Mapping[int, Buffer], name: str) -> Mapping[int, Buffer]:
    if type(value) is not dict and not isinstance(value, Mapping):
        raise NodeError(f"{name} must map node indexes to buffers, not be a {type(value).__name__}")
    return value


def node_index(node: int, n: int, name: str) -> int:
    if isinstance(node, bool) or not hasattr(node, "__index__") or not 0 <= node < n:
        raise NodeError(f"{name} must hold node indexes from 0 to {n - 1}, not {node!r}")
    return operator.index(node)


def node_set(nodes: Iterable[int], n: int, name: str) -> tuple[int, ...]:
    """Distinct node indexes, in ascending order."""
    try:
        given = iter(nodes)
    except TypeError:
        raise NodeError(f"{name} must be a list of node indexes, not {nodes!r}") from None
    ordered = sorted(
        [j if type(j) is int and 0 <= j < n else node_index(j, n, name) for j in given]
    )
    if len(set(ordered)) != len(ordered):
        raise NodeError(f"{name} names a node twice: {ordered}")
    return tuple(ordered)


def byte_count(value: int, name: str) -> int:
    if type(value) is int and value >= 0:
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
        raise LengthError(f"{name} must be an integer of at least 0, not {value!r}")
    return operator.index(value)
