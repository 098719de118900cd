"""The tasks that run on Dask workers. Each worker opens the nodes with its own credentials."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from coopmsr import __version__
from coopmsr_s3._case import Case
from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError
from coopmsr_s3._job import JobOptions
from coopmsr_s3._mender import STRIPES_AT_ONCE, Half, Mender
from coopmsr_s3._meter import Throttle
from coopmsr_s3._reports import ProblemLog
from coopmsr_s3._roster import Nodes, Roster, name_nodes
from coopmsr_s3._threads import map_ahead

T = TypeVar("T")
R = TypeVar("R")

_MOST_OPEN_JOBS = 16  # A job that was killed never releases its connections.


@dataclass(frozen=True)
class Setup:
    """All that a worker learns about a job. There is no secret in it."""

    job: str
    config: Config
    labelled: frozenset[int]
    store_id: str | None
    options: JobOptions


class Batch:
    """Not a dataclass or a tuple, which Dask would search for futures item by item."""

    def __init__(self, setup: Setup, cases: list[Case], rate: float | None) -> None:
        self.setup = setup
        self.cases = cases
        self.rate = rate


def version() -> str:
    return __version__


def mend(batch: Batch) -> list[Case]:
    return _each(_open(batch).mend, batch.cases)


def begin(batch: Batch, node: int) -> list[Half]:
    mender = _open(batch)
    return _each(lambda case: mender.begin(case, node), batch.cases)


def messages(halves: list[Half]) -> list[bytes | None]:
    """A task of its own, since Dask moves whole results and only this may reach the partner."""
    return [half.message for half in halves]


def finish(batch: Batch, halves: list[Half], received: list[bytes | None]) -> list[Case]:
    mender = _open(batch)
    return _each(lambda pair: mender.finish(*pair), zip(halves, received, strict=True))


def release(job: str) -> None:
    with _lock:
        if opened := _jobs.pop(job, None):
            opened.nodes.close()


class _OpenJob:
    def __init__(self, setup: Setup, rate: float | None) -> None:
        self.nodes = Nodes(setup.config)
        try:
            _check_identity(self.nodes, setup)
        except ConfigError:
            self.nodes.close()
            raise
        self.throttle = Throttle(rate) if rate else None
        self.mender = Mender(
            self.nodes,
            writes=setup.options.writes,
            merge_gap=setup.options.merge_gap,
            throttle=self.throttle,
        )


_jobs: OrderedDict[str, _OpenJob] = OrderedDict()
_lock = threading.Lock()


def _open(batch: Batch) -> Mender:
    job = batch.setup.job
    with _lock:
        if job not in _jobs:
            _jobs[job] = _OpenJob(batch.setup, batch.rate)
        _jobs.move_to_end(job)
        if len(_jobs) > _MOST_OPEN_JOBS:
            _jobs.popitem(last=False)[1].nodes.close()
        opened = _jobs[job]
    if opened.throttle and batch.rate:
        opened.throttle.rate = batch.rate  # The share changes as workers come and go.
    return opened.mender


def _check_identity(nodes: Nodes, setup: Setup) -> None:
    # An address such as 127.0.0.1 can mean another server here than at the client.
    roster = Roster(nodes, ProblemLog())
    roster.call_roll(enough=len(setup.labelled))
    others = set(roster.up) if roster.store_id not in (None, setup.store_id) else roster.blank
    if others := others & setup.labelled:
        raise ConfigError(
            f"a worker finds another server than the client does at {name_nodes(others)}. "
            "Use endpoints that mean the same on every machine"
        )


def _each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    return list(map_ahead(function, items, STRIPES_AT_ONCE))
