"""The tasks that run on Dask workers. Each worker opens the nodes with its own credentials."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from coopmsr import __version__
from coopmsr_s3._catalog.roster import Nodes, Roster, name_nodes
from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError
from coopmsr_s3._node.meter import Throttle
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._reports import ProblemLog
from coopmsr_s3._upkeep.job import JobOptions
from coopmsr_s3._upkeep.repairer import STRIPES_AT_ONCE, StripeRepairer, WaitingNewcomer
from coopmsr_s3._upkeep.stripe_state import StripeState

T = TypeVar("T")
R = TypeVar("R")

_MOST_OPEN_JOBS = 16  # A job that was killed never releases its connections.


@dataclass(frozen=True)
class JobSetup:
    """All that a worker learns about a job. There is no secret in it."""

    job: str
    config: Config
    labelled: frozenset[int]
    store_id: str | None
    options: JobOptions


class Batch:
    """Not a dataclass or a tuple, which Dask would search for futures item by item."""

    def __init__(self, setup: JobSetup, states: list[StripeState], rate: float | None) -> None:
        self.setup = setup
        self.states = states
        self.rate = rate


def version() -> str:
    return __version__


def repair(batch: Batch) -> list[StripeState]:
    return _each(_open(batch).repair, batch.states)


def begin(batch: Batch, node: int) -> list[WaitingNewcomer]:
    repairer = _open(batch)
    return _each(lambda state: repairer.begin(state, node), batch.states)


def messages(newcomers: list[WaitingNewcomer]) -> list[bytes | None]:
    """A task of its own, since Dask moves whole results and only this may reach the partner."""
    return [waiting.message for waiting in newcomers]


def finish(
    batch: Batch, newcomers: list[WaitingNewcomer], received: list[bytes | None]
) -> list[StripeState]:
    repairer = _open(batch)
    return _each(lambda pair: repairer.finish(*pair), zip(newcomers, received, strict=True))


def release(job: str) -> None:
    with _lock:
        if opened := _jobs.pop(job, None):
            opened.nodes.close()


class _OpenJob:
    def __init__(self, setup: JobSetup, rate: float | None) -> None:
        self.nodes = Nodes(setup.config)
        try:
            _check_identity(self.nodes, setup)
        except ConfigError:
            self.nodes.close()
            raise
        self.throttle = Throttle(rate) if rate else None
        self.repairer = StripeRepairer(
            self.nodes,
            writes=setup.options.writes,
            merge_gap=setup.options.merge_gap,
            throttle=self.throttle,
        )


_jobs: OrderedDict[str, _OpenJob] = OrderedDict()
_lock = threading.Lock()


def _open(batch: Batch) -> StripeRepairer:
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
    return opened.repairer


def _check_identity(nodes: Nodes, setup: JobSetup) -> None:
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
