"""Describes the extension module to cffi; setup.py names `builder`."""

import sys
from pathlib import Path

from cffi import FFI

# setuptools wants paths relative to the project's root.
SOURCES = Path("plugin/csrc")
BINDING_API = "void *coop_code_method(int index); void *coop_driver_method(int index);"

builder = FFI()
builder.cdef((SOURCES / "api.h").read_text() + BINDING_API)
builder.set_source(
    "coopmsr._native",
    '#include "coopmsr.h"\n' + BINDING_API,
    sources=sorted(str(path) for path in SOURCES.parent.rglob("*.c")),
    depends=sorted(str(path) for path in SOURCES.parent.rglob("*.h")),
    include_dirs=[str(SOURCES)],
    extra_compile_args=["-std=gnu11", "-O2", "-g0", "-Wall", "-fvisibility=hidden"],
    py_limited_api=sys.version_info >= (3, 11),
)
