"""Checks the driver's arguments, and reports faults as pyeclib's exceptions."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pyeclib.ec_iface import ECInsufficientFragments, ECInvalidParameter

from coopmsr._arguments import Buffer, readable
from coopmsr._errors import CoopMSRError, TooFewShardsError
from coopmsr._kernel import ffi


@contextmanager
def pyeclib_errors() -> Iterator[None]:
    try:
        yield
    except TooFewShardsError as error:
        raise ECInsufficientFragments(error) from None
    except CoopMSRError as error:
        raise ECInvalidParameter(error) from None


def byte_view(buffer: Buffer, name: str) -> memoryview:
    if type(buffer) is bytes:
        return memoryview(buffer)
    with pyeclib_errors():
        return memoryview(ffi.buffer(readable(buffer, None, name)))


def listed(items: Iterable[Buffer], name: str) -> list[Buffer]:
    if type(items) is list:
        return items
    if not isinstance(items, Iterable) or isinstance(items, bytes | bytearray | str):
        raise ECInvalidParameter(f"{name} must be a list, not {type(items).__name__}")
    return list(items)
