"""`egg:coopmsr#symbols`: an object server's filter, which answers a whole pattern in one GET.

Swift still decides whether to serve the archive, and which. The filter only reads less of it.
"""

import errno
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from swift.common.swob import HTTPBadRequest, HTTPRequestedRangeNotSatisfiable
from swift.common.utils import close_if_possible, get_logger

from coopmsr_swift._pattern import HEADER, Pattern, PatternError, Range
from coopmsr_swift._sparse_read import batches, is_dense, read_batch
from coopmsr_swift._thread import in_own_thread

Environ = dict[str, Any]
Headers = list[tuple[str, str]]
Application = Callable[[Environ, Callable[..., Any]], Iterable[bytes]]

_KEY = "HTTP_" + HEADER.upper().replace("-", "_")
_READERS_INTERNALS = ("_fp", "_drop_cache", "_quarantine")
_UNDERSTOOD = (HEADER, "yes")


def filter_factory(defaults: Mapping[str, str], **options: str) -> Callable[[Application], Any]:
    logger = get_logger({**defaults, **options}, log_route="coopmsr-symbols")
    return lambda app: SymbolsFilter(app, logger)


class SymbolsFilter:
    def __init__(self, app: Application, logger: Any) -> None:
        self.app = app
        self.logger = logger

    def __call__(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        if _KEY in environ and environ["REQUEST_METHOD"] == "GET":
            return self._get(environ, start_response)
        if _KEY in environ and environ["REQUEST_METHOD"] == "HEAD":
            # The reconstructor asks, to know what its ranges will cost.
            return self.app(
                environ,
                lambda status, headers, *rest: start_response(
                    status, [*headers, _UNDERSTOOD], *rest
                ),
            )
        return self.app(environ, start_response)

    def _get(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        try:
            pattern = Pattern.parse(environ[_KEY])
        except PatternError as error:
            return _refuse(HTTPBadRequest, str(error), environ, start_response)

        # With the server's own input, `splice = yes` would send the whole file to its socket.
        whole = environ | {"wsgi.input": io.BytesIO()}
        whole.pop("HTTP_RANGE", None)
        answer: list[Any] = []
        reader = self.app(whole, lambda *arguments: answer.extend(arguments))
        if answer and not answer[0].startswith("200"):
            start_response(*answer)
            return reader
        if not (answer and all(hasattr(reader, name) for name in _READERS_INTERNALS)):
            close_if_possible(reader)
            self.logger.warning(
                "egg:coopmsr#symbols cannot reach the archive's file, and passes the request on. "
                "It must come directly before object-server in the pipeline."
            )
            return self.app(environ, start_response)

        headers: Headers = answer[1]
        size = next(int(value) for name, value in headers if name.lower() == "content-length")
        if pattern.end > size:
            close_if_possible(reader)
            problem = f"it ends at {pattern.end}, and the archive at {size}"
            return _refuse(HTTPRequestedRangeNotSatisfiable, problem, environ, start_response)
        headers = [(name, value) for name, value in headers if name.lower() != "content-length"]
        start_response(answer[0], [*headers, ("Content-Length", str(pattern.size)), _UNDERSTOOD])
        return _Symbols(reader, pattern, is_dense(pattern, size), self.logger)


class _Symbols:
    """A response's body. It closes Swift's reader even if it is never iterated."""

    def __init__(self, reader: Any, pattern: Pattern, dense: bool, logger: Any) -> None:
        self._reader = reader
        self._pattern = pattern
        self._dense = dense
        self._logger = logger

    def __iter__(self) -> Iterator[bytes]:
        for batch in batches(self._pattern.ranges()):
            try:
                yield in_own_thread(partial(self._read, batch))
            except OSError as error:
                self._logger.error("Unable to read %s: %s", self._reader._fp.name, error)
                if error.errno == errno.EIO:  # as Swift does
                    self._reader._quarantine(str(error))
                raise

    def close(self) -> None:
        self._reader.close()

    def _read(self, batch: list[Range]) -> bytes:
        descriptor = self._reader._fp.fileno()
        data = read_batch(descriptor, batch, self._dense)
        # From the start, since a page that spans two batches would otherwise stay.
        self._reader._drop_cache(descriptor, 0, sum(batch[-1]))
        return data


def _refuse(
    kind: Any, problem: str, environ: Environ, start_response: Callable[..., Any]
) -> Iterable[bytes]:
    refusal: Application = kind(body=f"Unusable {HEADER}: {problem}\n", content_type="text/plain")
    return refusal(environ, start_response)
