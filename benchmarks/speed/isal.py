"""ISA-L itself, with its tables made in advance and its own aligned buffers."""

import ctypes.util
import mmap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pyeclib
from cffi import FFI

ffi = FFI()
ffi.cdef("""
    void gf_gen_cauchy1_matrix(char *, int, int);
    int gf_invert_matrix(char *, char *, int);
    void ec_init_tables(int, int, char *, char *);
    void ec_encode_data(int, int, int, char *, char **, char **);
    void ec_encode_data_avx2(int, int, int, char *, char **, char **);
""")


def page_aligned(size: int) -> memoryview:
    return memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS))


class Isal:
    """The copy in pyeclib's wheel, at its best; or the system's, held to AVX2."""

    def __init__(self, system_avx2: bool) -> None:
        if system_avx2:
            path = ctypes.util.find_library("isal")
            if not path:
                raise SystemExit("the AVX2 comparison needs ISA-L: apt-get install libisal2")
        else:
            path = str(next((Path(pyeclib.__file__).parents[1] / "pyeclib.libs").glob("libisal*")))
        self.lib = ffi.dlopen(path)
        self.multiply = self.lib.ec_encode_data_avx2 if system_avx2 else self.lib.ec_encode_data


class IsalStripe:
    def __init__(self, isal: Isal, k: int, m: int, data: bytes) -> None:
        self.isal, self.k, self.m = isal, k, m
        self.length = -(-len(data) // (64 * k)) * 64
        memory = page_aligned((k + 2 * m) * self.length)
        memory[: len(data)] = data
        parts = [memory[i * self.length : (i + 1) * self.length] for i in range(k + 2 * m)]
        self.shards, self.spare = parts[: k + m], parts[k + m :]
        self.generator = ffi.new("char[]", (k + m) * k)
        isal.lib.gf_gen_cauchy1_matrix(self.generator, k + m, k)
        self.encode = self._call(self._rows(range(k, k + m)), self.shards[:k], self.shards[k:])
        self.encode()

    def _rows(self, nodes: Sequence[int], matrix: Any = None) -> bytes:
        entries = ffi.buffer(matrix or self.generator)
        return b"".join(entries[node * self.k : (node + 1) * self.k] for node in nodes)

    def _call(
        self, rows: bytes, inputs: Sequence[memoryview], outputs: Sequence[memoryview]
    ) -> Callable[[], None]:
        tables = ffi.new("char[]", 32 * len(rows))
        self.isal.lib.ec_init_tables(self.k, len(outputs), rows, tables)
        sources, targets = (
            ffi.new("char *[]", [*map(ffi.from_buffer, s)]) for s in (inputs, outputs)
        )
        multiply, length, k, count = self.isal.multiply, self.length, self.k, len(outputs)
        # The pointer arrays do not keep their buffers alive, so the call must.
        return lambda _=(inputs, outputs): multiply(length, k, count, tables, sources, targets)

    def rebuilder(self, count: int) -> Callable[[], None]:
        """Rebuilds that many data shards from k whole ones; which ones makes no difference."""
        helpers, inverse = range(count, self.k + count), ffi.new("char[]", self.k * self.k)
        self.isal.lib.gf_invert_matrix(ffi.new("char[]", self._rows(helpers)), inverse, self.k)
        inputs = [self.shards[node] for node in helpers]
        call = self._call(self._rows(range(count), inverse), inputs, self.spare[:count])
        call()
        if self.spare[:count] != self.shards[:count]:
            raise AssertionError("ISA-L rebuilt the wrong bytes")
        return call
