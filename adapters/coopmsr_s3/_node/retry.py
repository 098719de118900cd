"""Which failures are worth another attempt, how long to wait, and when to give a node a rest."""

import random
import threading
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import urllib3.exceptions
from botocore import exceptions as boto
from botocore.parsers import ResponseParserError

from coopmsr_s3._errors import Absent, NodeFailure

R = TypeVar("R")

_FIRST_DELAY = 0.1
_LONGEST_DELAY = 10.0
_MOST_TIMEOUTS = 3
_FAILURES_BEFORE_REST = 3
_REST_SECONDS = 120
_TRANSIENT_CODES = {"RequestTimeout", "ExpiredToken", "IncompleteBody", "XAmzContentSHA256Mismatch"}
_TIMEOUTS = (boto.ConnectTimeoutError, boto.ReadTimeoutError, urllib3.exceptions.ReadTimeoutError)
_NO_SUCH_BUCKET = "has no such bucket. Check its name, or create it with `coopmsr init`"


class Refusal(Exception):
    """An HTTP error. The server's own text is dropped, since it can quote the signature."""

    def __init__(self, status: int, code: str) -> None:
        self.status = status
        self.code = code if code.isalnum() and len(code) <= 64 else ""


class BadResponse(Exception):
    """A response that is not the one asked for. The next may be."""


class NoSuchBucket(NodeFailure):
    pass


class _Verdict(NamedTuple):
    cause: str
    transient: bool
    answered: bool = True


class Retrier:
    """Runs one node's reads, or its writes. Fails at once while the node keeps failing."""

    def __init__(self, attempts: int, closed: threading.Event, *, rests_on_refusal: bool) -> None:
        self._attempts = attempts
        self._closed = closed
        self._rests_on_refusal = rests_on_refusal
        self._failures: set[Hashable] = set()
        self._rest = (0.0, "")

    @property
    def resting(self) -> str | None:
        """The cause of the failures, while no request is being sent."""
        until, cause = self._rest
        return cause if time.monotonic() < until else None

    def reset(self) -> None:
        self._failures.clear()
        self._rest = (0.0, "")

    def run(self, request: Callable[[], R], path: str) -> R:
        timeouts = 0
        for attempt in range(1, self._attempts + 1):
            if cause := self.resting:
                raise NodeFailure(cause)
            try:
                result = request()
            except _REQUEST_ERRORS as error:
                verdict = _judge(error)
                timeouts += isinstance(error, _TIMEOUTS)
            else:
                self._failures.clear()
                return result
            if not verdict.transient or attempt == self._attempts or timeouts == _MOST_TIMEOUTS:
                break
            delay = min(_FIRST_DELAY * 2 ** (attempt - 1), _LONGEST_DELAY)
            if self._closed.wait(delay * random.uniform(0.5, 1)):
                break
        if verdict.transient or self._rests_on_refusal:
            # Errors from one bad object count once, however many of its ranges were asked for.
            self._failures.add(path if verdict.answered else object())
            if len(self._failures) >= _FAILURES_BEFORE_REST:
                self._rest = (time.monotonic() + _REST_SECONDS, verdict.cause)
        raise NodeFailure(verdict.cause)


_REQUEST_ERRORS = (
    Refusal,
    BadResponse,
    ResponseParserError,
    boto.ClientError,
    boto.BotoCoreError,
    urllib3.exceptions.HTTPError,
    OSError,
)


def _judge(error: Exception) -> _Verdict:
    if isinstance(error, boto.ClientError):
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        error = Refusal(status, str(error.response.get("Error", {}).get("Code", "")))
    if isinstance(error, Refusal):
        return _judge_refusal(error)
    if isinstance(error, BadResponse):
        return _Verdict(f"{error}. Check the server and any proxy before it", True)
    if isinstance(error, ResponseParserError):
        return _Verdict("does not answer as S3 does. Check the endpoint", True)
    if isinstance(error, _TIMEOUTS):
        return _Verdict("timed out. Check the server, or raise [network] timeout", True, False)
    if isinstance(error, boto.SSLError):
        return _Verdict("failed the TLS handshake. Check the scheme and AWS_CA_BUNDLE", True, False)
    if isinstance(error, boto.ProxyConnectionError):
        return _Verdict("is behind a proxy that cannot be reached. Check the proxy", True, False)
    if isinstance(error, boto.ConnectionError):
        return _Verdict("cannot be reached. Check the endpoint and the server", True, False)
    if isinstance(error, boto.HTTPClientError | urllib3.exceptions.HTTPError | OSError):
        return _Verdict("dropped the connection. Check the server and the network", True, False)
    if isinstance(error, boto.NoCredentialsError):
        return _Verdict(
            "has no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or a profile",
            False,
        )
    if isinstance(error, boto.ProfileNotFound):
        return _Verdict(f"has no credentials. {error}", False)
    return _Verdict(f"cannot be used ({type(error).__name__}). Check the AWS settings", False)


def _judge_refusal(refusal: Refusal) -> _Verdict:
    # Only S3's own word counts as absence. A bare 404 may come from a proxy or a wrong endpoint.
    if refusal.code == "NoSuchKey":
        raise Absent("is missing") from None
    if refusal.code == "NoSuchBucket":
        raise NoSuchBucket(_NO_SUCH_BUCKET) from None
    answer = f"answered {refusal.status} {refusal.code}".rstrip()
    if refusal.status in (408, 429) or refusal.status >= 500 or refusal.code in _TRANSIENT_CODES:
        return _Verdict(f"{answer}. Check the server's log, then try again", refusal.status != 501)
    if refusal.code == "RequestTimeTooSkewed":
        return _Verdict(f"{answer}. Set this machine's clock", False)
    if refusal.status in (401, 403):
        return _Verdict(f"{answer}. Check the credentials and their permissions", False)
    return _Verdict(f"{answer}. Check the node's endpoint, region and bucket", False)
