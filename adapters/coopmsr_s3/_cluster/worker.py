"""What runs on Dask workers. Each opens the nodes with its own credentials."""

import asyncio
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeVar

from coopmsr import __version__
from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError
from coopmsr_s3._node.meter import Throttle
from coopmsr_s3._node.threads import Pool
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._reports import ProblemLog
from coopmsr_s3._upkeep.job import JobOptions
from coopmsr_s3._upkeep.repairer import StripeRepairer, WaitingNewcomer
from coopmsr_s3._upkeep.stripe_state import StripeState

T = TypeVar("T")
R = TypeVar("R")
Messages = list[bytes | None]

_MOST_OPEN_JOBS = 16  # A job that was killed never releases its connections.


@dataclass(frozen=True)
class JobSetup:
    """All that a worker learns about a job. There is no secret in it."""

    job: str
    config: Config
    reachable: frozenset[int]
    labelled: frozenset[int]
    store_id: str | None
    options: JobOptions


@dataclass(frozen=True)
class Series:
    """Batches of stripes that have the same targets, to be done one batch after another."""

    setup: JobSetup
    name: str
    batches: list[list[StripeState]]
    rate: float | None
    abandoned: frozenset[str]
    """Earlier series that will get no more turns, and whose reads can be dropped."""


def version() -> str:
    return __version__


async def unreachable_nodes(setup: JobSetup) -> dict[int, str]:
    """The nodes that the client reaches and this worker does not, and why."""
    return await asyncio.to_thread(_call_roll, setup)


def repair(series: Series) -> list[StripeState]:
    job = _open(series)
    return job.each(job.repairer.repair, chain(*series.batches))


def take_first_turn(series: Series, node: int) -> Messages:
    job = _open(series)
    newcomer = job.newcomers[series.name, node] = _Newcomer(job, node, series.batches[::-1])
    return newcomer.begin()


def take_turn(
    name: str, job: str, node: int, _sent: Messages, received: Messages
) -> Messages | list[StripeState]:
    newcomers = _jobs[job].newcomers
    newcomer = newcomers[name, node]
    newcomer.finish(received)
    return newcomer.begin() if newcomer.batches else newcomers.pop((name, node)).done


def release(job: str) -> None:
    with _lock:
        if opened := _jobs.pop(job, None):
            opened.close()


@dataclass
class _Newcomer:
    """One side of a series of pairs. Its reads stay here, where Dask cannot move them."""

    job: "_OpenJob"
    node: int
    batches: list[list[StripeState]]
    waiting: list[WaitingNewcomer] = field(default_factory=list)
    done: list[StripeState] = field(default_factory=list)

    def begin(self) -> Messages:
        self.waiting = self.job.each(
            lambda state: self.job.repairer.begin(state, self.node), self.batches.pop()
        )
        return [waiting.message for waiting in self.waiting]

    def finish(self, received: Messages) -> None:
        pairs = zip(self.waiting, received, strict=True)
        self.done += self.job.each(lambda pair: self.job.repairer.finish(*pair), pairs)
        self.waiting = []


class _OpenJob:
    def __init__(self, setup: JobSetup, rate: float | None) -> None:
        self.nodes = Nodes(setup.config)
        self.newcomers: dict[tuple[str, int], _Newcomer] = {}
        self.throttle = Throttle(rate) if rate else None
        self.repairer = StripeRepairer(
            self.nodes,
            writes=setup.options.writes,
            merge_gap=setup.options.merge_gap,
            throttle=self.throttle,
        )
        self._pool = Pool(self.repairer.stripes_at_once)

    def each(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return [future.result() for future in [self._pool.submit(function, item) for item in items]]

    def close(self) -> None:
        self._pool.close()
        self.nodes.close()


_jobs: OrderedDict[str, _OpenJob] = OrderedDict()
_lock = threading.Lock()


def _open(series: Series) -> _OpenJob:
    job = series.setup.job
    with _lock:
        if job not in _jobs:
            _jobs[job] = _OpenJob(series.setup, series.rate)
        _jobs.move_to_end(job)
        if len(_jobs) > _MOST_OPEN_JOBS:
            _jobs.popitem(last=False)[1].close()
        opened = _jobs[job]
        for key in [key for key in list(opened.newcomers) if key[0] in series.abandoned]:
            opened.newcomers.pop(key, None)
    if opened.throttle and series.rate:
        opened.throttle.rate = series.rate  # The share changes as workers come and go.
    return opened


def _call_roll(setup: JobSetup) -> dict[int, str]:
    nodes = Nodes(setup.config)
    try:
        roster = StoreRoster(nodes, ProblemLog())
        roster.accept(roster.on_each(read_label, setup.reachable))
    finally:
        nodes.close()
    # An address such as 127.0.0.1 can mean another server here than at the client.
    others = (
        set(roster.up)
        if roster.labels.store_id not in (None, setup.store_id)
        else roster.labels.blank
    )
    if others := others & setup.labelled:
        raise ConfigError(
            f"finds another server or folder than the client does at {name_nodes(others)}. "
            "Use endpoints and paths that mean the same on every machine"
        )
    return {index: str(failure) for index, failure in roster.down.items()}
