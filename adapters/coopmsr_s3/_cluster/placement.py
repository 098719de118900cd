"""Chooses the Dask worker for each piece of work."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from coopmsr_s3._cluster.vetting import Vetting
from coopmsr_s3._errors import ArgumentError, StoreError
from coopmsr_s3._reports import Problem, ProblemLog

SERIES_PER_WORKER = 2  # One can download while the other computes and uploads.
_REFRESH_SECONDS = 1.0
_PIN_GRACE_SECONDS = 30.0
_NO_WORKER_SECONDS = 120.0


class Placement:
    def __init__(
        self, client: Any, pins: Mapping[int, str], vetting: Vetting, log: ProblemLog
    ) -> None:
        self.workers: dict[str, set[str]] = {}
        """For each fit worker's address, what a pin may call it."""
        self._client = client
        self._pins = pins
        self._vetting = vetting
        self._log = log
        self._unfit: set[str] = set()
        """What a pin may call the others."""
        self._series: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()
        self._refreshed = self._any_seen = time.monotonic()
        self._pin_seen = dict.fromkeys(pins, self._refreshed)
        self._look()
        for node, pin in pins.items():
            if not self._pinned(node) and pin not in self._unfit:
                raise ArgumentError(
                    f"node {node} is pinned to {pin!r}, which is no worker's name, host or "
                    f"address. The workers are: {', '.join(self.workers) or 'none'}"
                )

    def refresh(self) -> None:
        if time.monotonic() - self._refreshed >= _REFRESH_SECONDS:
            self._look()
        if self._refreshed - self._any_seen > _NO_WORKER_SECONDS:
            raise StoreError("the Dask cluster has no workers. Start some, and repair again")

    def reserve(self, nodes: Sequence[int | None], sizes: Sequence[int]) -> list[str] | None:
        """A worker for each node, distinct where possible, or None if those are all busy."""
        options = [self._candidates(node) for node in nodes]
        chosen = [""] * len(nodes)
        for place in sorted(range(len(nodes)), key=lambda i: (len(options[i]), -sizes[i])):
            others = [worker for worker in options[place] if worker not in chosen]
            free = [w for w in others or options[place] if self._series[w] < SERIES_PER_WORKER]
            if not free:
                return None
            chosen[place] = min(free, key=lambda w: (self._series[w], self._bytes[w]))
        self._series.update(set(chosen))
        for worker, size in zip(chosen, sizes, strict=True):
            self._bytes[worker] += size
        return chosen

    def free(self, workers: Sequence[str]) -> None:
        self._series.subtract(set(workers))

    def _look(self) -> None:
        found = self._client.scheduler_info(n_workers=-1)["workers"]
        fit = self._vetting.fit_among({at: str(info["name"]) for at, info in found.items()})
        aliases = {at: {at, str(info["name"]), info["host"]} for at, info in found.items()}
        self.workers = {address: aliases.pop(address) for address in fit}
        self._unfit = set().union(*aliases.values())
        self._refreshed = time.monotonic()
        if self.workers:
            self._any_seen = self._refreshed
        self._pin_seen.update({node: self._refreshed for node in self._pins if self._pinned(node)})

    def _pinned(self, node: int) -> list[str]:
        return [address for address, names in self.workers.items() if self._pins[node] in names]

    def _candidates(self, node: int | None) -> list[str]:
        if node is not None and node in self._pins:
            if pinned := self._pinned(node):
                return pinned
            is_recent = self._refreshed - self._pin_seen[node] <= _PIN_GRACE_SECONDS
            if is_recent and self._pins[node] not in self._unfit:
                return []  # It may be restarting.
            text = f"worker {self._pins[node]!r} is gone or unfit, so others repair node {node}"
            self._log.add(Problem("warning", text, nodes=(node,)))
        return list(self.workers)
