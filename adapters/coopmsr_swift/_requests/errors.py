"""How a request to an object server fails, and when it is worth another try."""

from collections.abc import Callable
from typing import Any, TypeVar

from eventlet import sleep

_BUSY = (429, 500, 502, 503, 504, 529)
_PAUSES = (0, 0.1, 0.3, 0.6)  # seconds before each further try

Result = TypeVar("Result")


class ServerError(Exception):
    """A server did not do what was asked of it."""


class TransientError(ServerError):
    """It may, if it is asked again."""


class ArchiveGoneError(ServerError):
    """The object has changed, which says nothing against the server."""


class StalledError(ServerError):
    """It let a timeout pass."""


class LateError(ServerError):
    """We went on without its answer."""


def with_retries(attempt: Callable[[], Result]) -> Result:
    for pause in _PAUSES:
        try:
            return attempt()
        except TransientError:
            sleep(pause)
    return attempt()


def unexpected(response: Any, request: str) -> ServerError:
    problem = f"answered {request} with {response.status}"
    if response.status == 404:
        return ArchiveGoneError(problem)
    return TransientError(problem) if response.status in _BUSY else ServerError(problem)
