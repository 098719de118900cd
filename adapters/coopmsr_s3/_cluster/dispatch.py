"""Runs a repair's stripes on Dask. The client sends and receives states, and never a shard.

worker A:  begin -> messages --.   .--> finish
                                \\ /
                                / \\
worker B:  begin -> messages --'   '--> finish
"""

import logging
import secrets
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import dask.config
import distributed

from coopmsr import __version__
from coopmsr_s3._catalog.roster import Roster
from coopmsr_s3._cluster import worker as tasks
from coopmsr_s3._cluster.placement import Placement
from coopmsr_s3._errors import ConfigError, StoreError
from coopmsr_s3._reports import Problem
from coopmsr_s3._upkeep.job import JobOptions, Runner
from coopmsr_s3._upkeep.stripe_state import StripeState

_BATCH_STRIPES = 64
_BATCH_BYTES = 32 << 20
_MOST_ATTEMPTS = 4
_POLL_SECONDS = 0.5
_RESULT_SECONDS = 30


@contextmanager
def dask_runner(
    workers: int | None, scheduler: str | None, pins: Mapping[int, str]
) -> Iterator[Runner]:
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(local_cluster(workers or 1))
        try:
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise StoreError(
                f"cannot reach the Dask scheduler {scheduler}: {error}. Check its address"
            ) from None
        _check_versions(client)
        yield lambda states, roster, options: _Dispatcher(client, pins, roster, options).run(states)


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    with (
        tempfile.TemporaryDirectory(prefix="coopmsr-") as directory,
        dask.config.set({"temporary-directory": directory}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=4,
            memory_limit=0,  # The window bounds memory, and shards should not spill to disk.
            host="127.0.0.1",
            # Dask opens its HTTP listeners even without a dashboard.
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def _check_versions(client: Any) -> None:
    for worker, found in client.run(tasks.version, on_error="return").items():
        if isinstance(found, str | ImportError) and found != __version__:
            raise ConfigError(f"worker {worker} lacks coopmsr {__version__}. Install it there")


@dataclass
class _Parcel:
    """Stripes with the same targets. A `split` parcel goes to two newcomers."""

    states: list[StripeState]
    split: bool
    attempts: int = 0
    workers: list[str] = field(default_factory=list)
    futures: list[Any] = field(default_factory=list)


class _Dispatcher:
    def __init__(
        self, client: Any, pins: Mapping[int, str], roster: Roster, options: JobOptions
    ) -> None:
        self._client = client
        self._pins = pins
        self._roster = roster
        self._options = options
        self._job = secrets.token_hex(8)
        self._placement = Placement(client, pins, roster.log)
        self._waiting: deque[_Parcel] = deque()
        self._running: list[_Parcel] = []
        labelled = frozenset(roster.up) - roster.blank
        self._setup = tasks.JobSetup(self._job, roster.config, labelled, roster.store_id, options)

    def run(self, states: Iterable[StripeState]) -> Iterator[StripeState]:
        try:
            for parcel in _parcels(states):
                self._waiting.append(parcel)
                while self._waiting:
                    yield from self._step()
            while self._waiting or self._running:
                yield from self._step()
        finally:
            self._running.clear()
            with suppress(Exception):  # The scheduler may be what failed.
                self._client.run(tasks.release, self._job, on_error="ignore")

    def _step(self) -> Iterator[StripeState]:
        """Start the next parcel if there is room, and otherwise wait for one to end."""
        if self._client.status != "running":
            raise StoreError("lost the Dask scheduler. Repair again, which resumes the job")
        self._placement.refresh()
        if self._waiting and self._start(self._waiting[0]):
            self._running.append(self._waiting.popleft())
            return
        if not any(map(self._has_ended, self._running)):
            if unfinished := [f for p in self._running for f in p.futures if not f.done()]:
                with (
                    self._client.as_current(),  # `wait` takes no client, and ours is no default.
                    suppress(TimeoutError, distributed.client.FuturesCancelledError),
                ):
                    distributed.wait(unfinished, _POLL_SECONDS, return_when="FIRST_COMPLETED")
            elif not self._running:
                time.sleep(_POLL_SECONDS)
        for parcel in list(filter(self._has_ended, self._running)):
            self._running = [other for other in self._running if other is not parcel]
            yield from self._end(parcel)

    def _has_ended(self, parcel: _Parcel) -> bool:
        return self._lost_a_worker(parcel) or all(future.done() for future in parcel.futures)

    def _lost_a_worker(self, parcel: _Parcel) -> bool:
        return not self._placement.workers.keys() >= set(parcel.workers)

    def _start(self, parcel: _Parcel) -> bool:
        targets, plan = parcel.states[0].targets, parcel.states[0].plan()
        if parcel.split and plan:
            sizes = [plan.newcomers[node].bytes_read * len(parcel.states) for node in targets]
            workers = self._placement.reserve(targets, sizes)
        else:
            pinned = next((node for node in targets if node in self._pins), None)
            workers = self._placement.reserve([pinned], [sum(c.stripe.size for c in parcel.states)])
        if not workers:
            return False
        limit = self._options.limit_rate
        rate = limit / len(self._placement.workers) if limit else None
        batch = tasks.Batch(self._setup, parcel.states, rate)
        on = [partial(self._client.submit, workers=[worker], pure=False) for worker in workers]
        if parcel.split:
            newcomers = [on[i](tasks.begin, batch, targets[i]) for i in (0, 1)]
            sent = [on[i](tasks.messages, newcomers[i]) for i in (0, 1)]
            parcel.futures = [on[i](tasks.finish, batch, newcomers[i], sent[1 - i]) for i in (0, 1)]
        else:
            parcel.futures = [on[0](tasks.repair, batch)]
        parcel.workers = workers
        parcel.attempts += 1
        return True

    def _end(self, parcel: _Parcel) -> Iterator[StripeState]:
        self._placement.free(parcel.workers)
        results = self._results(parcel)
        parcel.futures = []  # Dropping the futures makes Dask forget their tasks.
        if isinstance(results, str):
            if parcel.attempts < _MOST_ATTEMPTS:
                self._waiting.append(parcel)
                return
            text = f"gave up on a batch: {results}. Look at the workers' logs, and repair again"
            self._roster.log.add(Problem("warning", text))
            yield from parcel.states
        elif parcel.split:
            for state, *forks in zip(parcel.states, *results, strict=True):
                state.join(*forks)
                if state.needs_audit or state.plan():  # A helper failed: one worker plans afresh.
                    self._waiting.append(_Parcel([state], split=False))
                else:
                    yield state
        else:
            yield from results[0]

    def _results(self, parcel: _Parcel) -> list[list[StripeState]] | str:
        """Each future's states, or why they cannot be had."""
        if self._lost_a_worker(parcel):
            return "its workers kept dying"
        try:
            return [future.result(_RESULT_SECONDS) for future in parcel.futures]
        except StoreError:
            raise
        except Exception as error:
            return f"it kept failing with {type(error).__name__}"


def _parcels(states: Iterable[StripeState]) -> Iterator[_Parcel]:
    for (targets, audit), alike in groupby(
        states, lambda state: (state.targets, state.needs_audit)
    ):
        split = len(targets) == 2 and not audit
        batch: list[StripeState] = []
        size = 0
        for state in alike:
            if batch and (len(batch) == _BATCH_STRIPES or size + state.stripe.size > _BATCH_BYTES):
                yield _Parcel(batch, split)
                batch, size = [], 0
            batch.append(state)
            size += state.stripe.size
        yield _Parcel(batch, split)
