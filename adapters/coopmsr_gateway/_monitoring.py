"""The log and the metrics. Neither holds a signature, and the metrics hold no key."""

import logging
import random
import time
from dataclasses import dataclass, field
from urllib.parse import quote

from coopmsr_gateway._metrics import Metrics
from coopmsr_s3 import Problem

log = logging.getLogger("coopmsr_gateway")

_QUIET_SECONDS = 60
_MOST_REMEMBERED = 1000
_LONGEST_LINE = 4000  # Bytes. A pipe may mix a write of over 4,096 with that of another worker.
_LONGEST_PATH = 2000  # More than that of any key.


def one_line(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@dataclass
class Record:
    """What became of one request."""

    client: str | None
    method: str
    target: str
    id: str = field(default_factory=lambda: f"{random.getrandbits(64):016x}")
    started: float = field(default_factory=time.monotonic)
    operation: str = "-"
    status: int = 0
    received: int = 0
    sent: int = 0
    error: str = ""
    is_broken: bool = False

    @property
    def headers(self) -> dict[str, str]:
        """Those that every answer has."""
        return {"x-amz-request-id": self.id, "Server": "coopmsr"}


class Monitor:
    def __init__(self, metrics: Metrics) -> None:
        self.metrics = metrics
        self._said: dict[str, float] = {}

    def note_problem(self, problem: Problem) -> None:
        """A node that is down troubles every request, and is worth one line a minute."""
        self.metrics.count("store_problems", problem.kind)
        if time.monotonic() >= self._said.get(problem.message, 0):
            if len(self._said) > _MOST_REMEMBERED:
                self._said.clear()
            self._said[problem.message] = time.monotonic() + _QUIET_SECONDS
            log.warning("Warning: %s", one_line(problem.message))

    def note_request(self, record: Record) -> None:
        seconds = time.monotonic() - record.started
        self.metrics.count_request(
            record.operation, record.status, seconds, record.received, record.sent
        )
        if record.is_broken:
            self.metrics.count("broken_downloads")
        if log.isEnabledFor(logging.INFO):
            # As `log.info`, less its search of the stack for the caller.
            line = _describe(record, seconds)
            log.handle(log.makeRecord(log.name, logging.INFO, "", 0, line, (), None))


def _describe(record: Record, seconds: float) -> str:
    path = quote(record.target.partition("?")[0], safe="/%", errors="surrogateescape")
    line = (
        f"{record.id} {record.client} {one_line(record.method)} {path[:_LONGEST_PATH]} "
        f"{record.operation} {record.status} in={record.received} out={record.sent} {seconds:.3f}s"
    )
    if not record.error:
        return line
    line += f" {'broken off: ' * record.is_broken}{one_line(record.error)}"
    return line.encode()[:_LONGEST_LINE].decode(errors="ignore")
