"""Make a blocking call from a green thread, without Swift's thread pool.

With `servers_per_port` that pool has one thread. A read in it would wait for any REPLICATE, which a
plain GET does not, and would hold up the fsync of any PUT.
"""

import os
from collections.abc import Callable
from typing import TypeVar

from eventlet import hubs, patcher

Result = TypeVar("Result")

_start_thread = patcher.original("_thread").start_new_thread


def in_own_thread(call: Callable[[], Result]) -> Result:
    results: list[Result] = []
    errors: list[Exception] = []
    ended, running = os.pipe()

    def run() -> None:
        try:
            results.append(call())
        except Exception as error:
            errors.append(error)
        finally:
            os.close(running)

    try:
        try:
            _start_thread(run, ())
        except RuntimeError:  # out of threads: block, as a plain GET does
            run()
        hubs.notify_opened(ended)
        while not (results or errors):
            hubs.trampoline(ended, read=True)
    finally:
        os.close(ended)
    if errors:
        raise errors[0]
    return results[0]
