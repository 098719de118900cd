"""The log and the metrics. Neither holds a signature, and the metrics hold no key."""

import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import quote

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from coopmsr_s3 import Problem

log = logging.getLogger("coopmsr_gateway")

_QUIET_SECONDS = 60
_MOST_REMEMBERED = 1000


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@dataclass
class Record:
    """What became of one request."""

    client: str | None
    method: str
    target: str
    id: str = field(default_factory=lambda: secrets.token_hex(8))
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
    def __init__(self, reserved_memory: Callable[[], float]) -> None:
        self._registry = registry = CollectorRegistry()
        self._said: dict[str, float] = {}

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"coopmsr_{name}", meaning, labels, registry=registry)

        self._requests = counter("requests", "Requests answered.", "operation", "status")
        self._broken = counter("broken_downloads", "Answers that ended midway.")
        self.refused_connections = counter("refused_connections", "Connections beyond the limit.")
        self._received = counter("received_bytes", "Bytes of request bodies.")
        self._sent = counter("sent_bytes", "Bytes of response bodies.")
        self._problems = counter("store_problems", "Trouble that requests met on nodes.", "kind")
        self._seconds = Histogram(
            "coopmsr_request_seconds", "Time to answer.", ["operation"], registry=registry
        )
        self.active = Gauge("coopmsr_active_requests", "Running or waiting.", registry=registry)
        reserved = Gauge("coopmsr_reserved_bytes", "Of --memory.", registry=registry)
        reserved.set_function(reserved_memory)
        ProcessCollector(registry=registry)

    def metrics(self) -> bytes:
        return generate_latest(self._registry)

    def note_problem(self, problem: Problem) -> None:
        """A node that is down troubles every request, and is worth one line a minute."""
        self._problems.labels(problem.kind).inc()
        if time.monotonic() >= self._said.get(problem.message, 0):
            if len(self._said) > _MOST_REMEMBERED:
                self._said.clear()
            self._said[problem.message] = time.monotonic() + _QUIET_SECONDS
            log.warning("Warning: %s", one_line(problem.message))

    def note_request(self, record: Record) -> None:
        seconds = time.monotonic() - record.started
        self._requests.labels(record.operation, record.status).inc()
        self._seconds.labels(record.operation).observe(seconds)
        self._received.inc(record.received)
        self._sent.inc(record.sent)
        self._broken.inc(record.is_broken)
        path = quote(record.target.partition("?")[0], safe="/%", errors="surrogateescape")
        outcome = f"{'broken off: ' * record.is_broken}{one_line(record.error)}"
        amounts = f"in={record.received} out={record.sent} {seconds:.3f}s"
        log.info(
            f"{record.id} {record.client} {one_line(record.method)} {path} {record.operation} "
            f"{record.status} {amounts} {outcome}".strip()
        )
