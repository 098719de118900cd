"""Counts in each process, and reports the sum over all of them in Prometheus's text."""

import os
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate

from prometheus_client import Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from coopmsr_gateway._shared import Name, Tally, add_up

_COUNTERS = {
    "requests": ("Requests answered.", "operation", "status"),
    "broken_downloads": ("Answers that ended midway.",),
    "refused_connections": ("Connections beyond the limit.",),
    "received_bytes": ("Bytes of request bodies.",),
    "sent_bytes": ("Bytes of response bodies.",),
    "store_problems": ("Trouble that requests met on nodes.", "kind"),
}
_BOUNDS = Histogram.DEFAULT_BUCKETS
_BOUND_LABELS = [*map(str, _BOUNDS[:-1]), "+Inf"]
_ACTIVE, _CPU, _PID = ("active",), ("cpu",), ("pid",)
_SUMMED_OVER_PROCESSES = (
    "process_virtual_memory_bytes",
    "process_resident_memory_bytes",
    "process_open_fds",
    "process_max_fds",
)


class Metrics(Collector):
    """Has a place for each process. It starts in place 0, and a forked process moves to its own."""

    def __init__(self, places: int, reserved_memory: Callable[[], float]) -> None:
        self._tallies = [Tally() for _ in range(places)]
        self._reserved_memory = reserved_memory
        self._created = time.time()
        self.move_to(0)

    def move_to(self, place: int) -> None:
        self._own = self._tallies[place]
        self._own.set(_PID, os.getpid())
        self._cpu_counted = 0.0

    def vacate(self, place: int) -> None:
        """Its process has ended. The counters stay, and the next one adds to them."""
        for gauge in (_ACTIVE, _PID):
            self._tallies[place].set(gauge, 0)

    def count(self, counter: str, *labels: str) -> None:
        self._own.add((counter, *labels))

    def count_active(self, change: int) -> None:
        self._own.add(_ACTIVE, change)

    def count_request(
        self, operation: str, status: int, seconds: float, received: int, sent: int
    ) -> None:
        add = self._own.add
        add(("requests", operation, str(status)))
        add(("within", operation, _BOUND_LABELS[bisect_left(_BOUNDS, seconds)]))
        add(("seconds", operation), seconds)
        if received:
            add(("received_bytes",), received)
        if sent:
            add(("sent_bytes",), sent)

    def count_cpu(self) -> None:
        """Each process tells its own, since the system forgets that of one which has ended."""
        used = time.process_time()
        self._own.add(_CPU, used - self._cpu_counted)
        self._cpu_counted = used

    def text(self) -> bytes:
        self.count_cpu()
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        readings = [tally.read() for tally in self._tallies]
        totals = add_up(readings)
        for name in _COUNTERS:
            yield self._counter(name, totals)
        yield self._histogram(totals)
        yield _gauge("coopmsr_active_requests", "Running or waiting.", totals[_ACTIVE])
        yield _gauge("coopmsr_reserved_bytes", "Of --memory.", self._reserved_memory())
        yield from _of_processes([int(r[_PID]) for r in readings if r.get(_PID)], totals[_CPU])

    def _counter(self, name: str, totals: Mapping[Name, float]) -> Metric:
        meaning, *label_names = _COUNTERS[name]
        metric = Metric(f"coopmsr_{name}", meaning, "counter")
        for found in sorted(n for n in totals if n[0] == name) if label_names else [(name,)]:
            labels = dict(zip(label_names, found[1:], strict=True))
            metric.add_sample(f"{metric.name}_total", labels, totals.get(found, 0))
            metric.add_sample(f"{metric.name}_created", labels, self._created)
        return metric

    def _histogram(self, totals: Mapping[Name, float]) -> Metric:
        metric = Metric("coopmsr_request_seconds", "Time to answer.", "histogram")
        for operation in sorted(name[1] for name in totals if name[0] == "seconds"):
            labels, seconds = {"operation": operation}, totals["seconds", operation]
            counts = [*accumulate(totals.get(("within", operation, b), 0) for b in _BOUND_LABELS)]
            for bound, count in zip(_BOUND_LABELS, counts, strict=True):
                metric.add_sample(f"{metric.name}_bucket", labels | {"le": bound}, count)
            metric.add_sample(f"{metric.name}_count", labels, counts[-1])
            metric.add_sample(f"{metric.name}_sum", labels, seconds)
            metric.add_sample(f"{metric.name}_created", labels, self._created)
        return metric


def _gauge(name: str, meaning: str, value: float) -> Metric:
    metric = Metric(name, meaning, "gauge")
    metric.add_sample(name, {}, value)
    return metric


def _of_processes(pids: list[int], cpu_seconds: float) -> Iterator[Metric]:
    """The usual `process_*`, as if all were the first."""
    found = [
        metric
        for pid in pids
        for metric in ProcessCollector(pid=partial(int, pid), registry=None).collect()
    ]
    for name, metric in {metric.name: metric for metric in reversed(found)}.items():
        value = metric.samples[0].value
        if name == "process_cpu_seconds":
            value = cpu_seconds
        elif name in _SUMMED_OVER_PROCESSES:
            value = sum(other.samples[0].value for other in found if other.name == name)
        metric.samples = [metric.samples[0]._replace(value=value)]
        yield metric
