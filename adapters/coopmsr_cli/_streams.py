"""Keeps trouble with this machine's standard streams to one line."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from coopmsr_cli._exit import Exit
from coopmsr_cli._output import printable


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Around the whole program, since help and errors are printed too."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For keys that the locale lacks.
    try:
        yield
    except OSError as error:
        place = "standard output" if _discard_if_broken(sys.stdout) else error.filename
        with suppress(OSError):
            cause = f"{place}: {error.strerror}" if place else str(error.strerror or error)
            print(f"Error: {printable(cause)}", file=sys.stderr)
        sys.exit(Exit.FAILED)
    finally:
        for stream in (sys.stdout, sys.stderr):
            _discard_if_broken(stream)


def _discard_if_broken(stream: TextIO | None) -> bool:
    """Otherwise Python tries again as it exits, with a complaint and an exit code of its own."""
    try:
        if stream:
            stream.flush()
    except OSError:
        assert stream
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return True
    return False
