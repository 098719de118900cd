"""A repair's outcome as Prometheus text, for node_exporter's textfile collector."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._output import printable

if TYPE_CHECKING:
    from coopmsr_s3 import RepairReport


@contextmanager
def metrics_file(name: str) -> Iterator[Callable[["RepairReport"], None]]:
    """Yield a function that takes the report. A job that fails without one is recorded too."""
    path = Path(name).resolve()
    if not os.access(path.parent, os.W_OK) or (path.exists() and not path.is_file()):
        raise Failure(f"--metrics: cannot write a file at {printable(name)}", Exit.USAGE)
    reports: list[RepairReport] = []
    started = time.monotonic()
    try:
        yield reports.append
    finally:
        # Renamed into place, so that a scrape never sees half a file.
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        partial.write_text(_text(reports[0] if reports else None, time.monotonic() - started))
        partial.replace(path)


def _text(report: "RepairReport | None", seconds: float) -> str:
    lines: list[str] = []

    def gauge(name: str, meaning: str, values: float | dict[str, int]) -> None:
        lines.extend((f"# HELP coopmsr_{name} {meaning}", f"# TYPE coopmsr_{name} gauge"))
        samples = values if isinstance(values, dict) else {"": values}
        lines.extend(f"coopmsr_{name}{labels} {value}" for labels, value in samples.items())

    healthy = int(report is not None and report.health == "healthy")
    gauge("repair_success", "1 if the last repair left everything healthy.", healthy)
    gauge("repair_end_timestamp_seconds", "When the last repair ended.", round(time.time()))
    gauge("repair_duration_seconds", "How long it took.", round(seconds, 3))
    if report:
        gauge("repair_shards_rebuilt", "Shards that it rebuilt.", report.shards_rebuilt)
        gauge("repair_requests", "GETs that it sent for shards.", report.requests)
        gauge("repair_read_bytes", "Shard bytes that it received.", report.bytes_read)
        gauge("repair_exchanged_bytes", "Bytes sent between newcomers.", report.bytes_exchanged)
        gauge("repair_written_bytes", "Shard bytes that it uploaded.", report.bytes_written)
        states = ("healthy", "degraded", "unavailable", "unrecoverable")
        objects = {f'{{state="{state}"}}': getattr(report, state) for state in states}
        gauge("objects", "Objects in each state afterwards.", objects)
        used = (node for node in report.nodes if node.state != "unused")
        up = {f'{{node="{node.index}"}}': int(node.state != "unreachable") for node in used}
        gauge("node_up", "1 if the node answered.", up)
    return "\n".join(lines) + "\n"
