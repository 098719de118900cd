"""Deals a repair's stripes out to Dask workers. The client handles their states, and no shard."""

import secrets
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby, islice, takewhile
from typing import Any

import distributed

from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._cluster import graphs, worker
from coopmsr_s3._cluster.placement import SERIES_PER_WORKER, Placement
from coopmsr_s3._cluster.vetting import Vetting
from coopmsr_s3._errors import StoreError
from coopmsr_s3._reports import Problem
from coopmsr_s3._upkeep.job import JobOptions
from coopmsr_s3._upkeep.stripe_state import StripeState

_BATCH_STRIPES = 64
_BATCH_BYTES = 32 << 20
_SERIES_BATCHES = 16  # More would be cheaper to dispatch, and dearer to redo.
_MOST_ATTEMPTS = 4
_POLL_SECONDS = 0.5
_RESULT_SECONDS = 30


@dataclass
class _Batch:
    """Stripes with the same targets, whose reads fit in a worker's memory together."""

    states: list[StripeState]
    for_two_workers: bool
    pinned: tuple[int | None, ...] = ()
    """For each target, its node's number if that has a pin."""
    attempts: int = 0

    def is_like(self, other: "_Batch") -> bool:
        same_targets = self.states[0].targets == other.states[0].targets
        same_pins = self.pinned == other.pinned
        return same_targets and same_pins and self.for_two_workers == other.for_two_workers


@dataclass(eq=False)
class _RunningSeries:
    name: str
    batches: list[_Batch]
    workers: list[str]
    futures: list[Any]


class Dispatcher:
    def __init__(
        self, client: Any, pins: Mapping[int, str], roster: StoreRoster, options: JobOptions
    ) -> None:
        up = frozenset(roster.up)
        self._client = client
        self._pins = pins
        self._log = roster.log
        self._setup = worker.JobSetup(
            secrets.token_hex(8),
            roster.config,
            up,
            up - roster.labels.blank,
            roster.labels.store_id,
            options,
        )
        self._placement = Placement(
            client, pins, Vetting(client, self._setup, roster.log), roster.log
        )
        self._waiting: deque[_Batch] = deque()
        self._running: list[_RunningSeries] = []
        self._abandoned: deque[str] = deque(maxlen=64)

    def run(self, states: Iterable[StripeState]) -> Iterator[StripeState]:
        try:
            for batch in _batches(states, self._pins):
                self._waiting.append(batch)
                # Batches of many small stripes are as cheap to dispatch as a whole series.
                while len(self._waiting) >= self._places * max(
                    1, _SERIES_BATCHES // len(batch.states)
                ):
                    yield from self._step()
            while self._waiting or self._running:
                yield from self._step()
        finally:
            self._running.clear()
            with suppress(Exception):  # The scheduler may be what failed.
                self._client.run(worker.release, self._setup.job, on_error="ignore")

    @property
    def _places(self) -> int:
        return SERIES_PER_WORKER * max(1, len(self._placement.workers))

    def _step(self) -> Iterator[StripeState]:
        """Start the next series if there is room, and otherwise wait for one to end."""
        if self._client.status != "running":
            raise StoreError("lost the Dask scheduler. Run the command again, which resumes it")
        self._placement.refresh()
        if self._waiting and self._start():
            return
        if not any(map(self._has_ended, self._running)):
            if unfinished := [
                f for series in self._running for f in series.futures if not f.done()
            ]:
                with (
                    self._client.as_current(),  # `wait` takes no client, and ours is no default.
                    suppress(TimeoutError, distributed.client.FuturesCancelledError),
                ):
                    distributed.wait(unfinished, _POLL_SECONDS, return_when="FIRST_COMPLETED")
            elif not self._running:
                time.sleep(_POLL_SECONDS)
        for series in list(filter(self._has_ended, self._running)):
            self._running.remove(series)
            yield from self._end(series)

    def _has_ended(self, series: _RunningSeries) -> bool:
        return self._lost_a_worker(series) or all(future.done() for future in series.futures)

    def _lost_a_worker(self, series: _RunningSeries) -> bool:
        return not self._placement.workers.keys() >= set(series.workers)

    def _start(self) -> bool:
        # Series get shorter towards the end, so that the workers finish together.
        share = min(_SERIES_BATCHES, -(-len(self._waiting) // self._places))
        first = self._waiting[0]
        batches = list(takewhile(first.is_like, islice(self._waiting, share)))
        # A long series takes two batches in a turn, which halves the scheduler's work.
        step = 2 if len(batches) >= 4 else 1
        turns = (batches[at : at + step] for at in range(0, len(batches), step))
        states = [[state for batch in turn for state in batch.states] for turn in turns]
        targets, plan = first.states[0].targets, first.states[0].plan()
        if first.for_two_workers and plan:
            sizes = [plan.newcomers[node].bytes_read * sum(map(len, states)) for node in targets]
            workers = self._placement.reserve(first.pinned, sizes)
        else:
            pinned = next((node for node in first.pinned if node is not None), None)
            workers = self._placement.reserve(
                [pinned], [sum(s.stripe.size for s in chain(*states))]
            )
        if not workers:
            return False
        limit, name = self._setup.options.limit_rate, secrets.token_hex(8)
        rate = limit / len(self._placement.workers) if limit else None
        series = worker.Series(self._setup, name, states, rate, frozenset(self._abandoned))
        futures = graphs.submit(self._client, series, workers)
        self._running.append(_RunningSeries(name, batches, workers, futures))
        for _ in batches:
            self._waiting.popleft().attempts += 1
        return True

    def _end(self, series: _RunningSeries) -> Iterator[StripeState]:
        self._placement.free(series.workers)
        results = self._results(series)
        series.futures = []  # Dropping the futures makes Dask forget their tasks.
        if isinstance(results, str):
            self._abandoned.append(series.name)
            for batch in series.batches:
                if batch.attempts < _MOST_ATTEMPTS:
                    self._waiting.append(batch)
                    continue
                text = f"gave up on a batch: {results}. Look at the workers' logs, and repair again"
                self._log.add(Problem("warning", text))
                yield from batch.states
        elif len(results) == 1:
            yield from results[0]
        else:
            states = chain.from_iterable(batch.states for batch in series.batches)
            for state, *forks in zip(states, *results, strict=True):
                state.join(*forks)
                if state.needs_audit or state.plan():  # A helper failed: one worker plans afresh.
                    self._waiting.append(_Batch([state], False, _pinned(state, self._pins)))
                else:
                    yield state

    def _results(self, series: _RunningSeries) -> list[list[StripeState]] | str:
        """Each future's states, or why they cannot be had."""
        if self._lost_a_worker(series):
            return "its workers kept dying"
        try:
            return [future.result(_RESULT_SECONDS) for future in series.futures]
        except StoreError:
            raise
        except Exception as error:
            return f"it kept failing with {type(error).__name__}"


def _pinned(state: StripeState, pins: Mapping[int, str]) -> tuple[int | None, ...]:
    return tuple(node if node in pins else None for node in state.numbers(state.targets))


def _batches(states: Iterable[StripeState], pins: Mapping[int, str]) -> Iterator[_Batch]:
    def kind(state: StripeState) -> tuple[list[int], bool, tuple[int | None, ...]]:
        is_plain = not state.needs_audit and state.to_copy is None
        return state.targets, is_plain and len(state.targets) == 2, _pinned(state, pins)

    for (_, for_two_workers, pinned), alike in groupby(states, kind):
        batch: list[StripeState] = []
        size = 0
        for state in alike:
            if batch and (len(batch) == _BATCH_STRIPES or size + state.stripe.size > _BATCH_BYTES):
                yield _Batch(batch, for_two_workers, pinned)
                batch, size = [], 0
            batch.append(state)
            size += state.stripe.size
        yield _Batch(batch, for_two_workers, pinned)
