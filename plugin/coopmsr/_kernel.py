"""Loads the C library, and chooses among its instruction sets."""

import ctypes
import os
import warnings
from itertools import count, takewhile
from typing import Any

from coopmsr._errors import BufferUseError, KernelError
from coopmsr._native import ffi, lib

__all__ = ["active_kernel", "available_kernels", "builtin", "fail", "ffi", "lib", "use_kernel"]


def available_kernels() -> tuple[str, ...]:
    """The kernels that this CPU can run, fastest first. All give the same bytes."""
    names = takewhile(bool, map(lib.coop_kernel_name, count()))
    return tuple(ffi.string(name).decode() for name in names)


def active_kernel() -> str:
    """The name of the kernel in use."""
    return str(ffi.string(lib.coop_active_kernel()).decode())


def use_kernel(name: str) -> None:
    """Switches the whole process to one of `available_kernels()`."""
    available = available_kernels()
    if name not in available:
        raise KernelError(f"no kernel {name!r} on this CPU; choose from {', '.join(available)}")
    lib.coop_use_kernel(available.index(name))


def fail(status: int) -> Exception:
    """The exception for a status other than COOP_OK."""
    if status == lib.COOP_OVERLAP:
        return BufferUseError("an output buffer shares memory with another buffer")
    if status == lib.COOP_NO_MEMORY:
        return MemoryError("no memory for the kernel's scratch space")
    return RuntimeError(f"coopmsr built a problem that it cannot solve (status {status})")


def builtin(definition: Any, *hooks: object) -> Any:
    """A built-in function made from a binding's PyMethodDef, since cffi cannot pass objects."""
    create = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    address = int(ffi.cast("uintptr_t", definition))
    return create(("PyCFunction_NewEx", ctypes.pythonapi))(address, hooks, None)


lib.coop_init()
if _override := os.environ.get("COOPMSR_KERNEL"):
    try:
        use_kernel(_override)
    except KernelError as error:
        # One setting may reach a fleet of mixed CPUs; it must not stop their servers.
        warnings.warn(f"COOPMSR_KERNEL ignored: {error}", RuntimeWarning, stacklevel=2)
