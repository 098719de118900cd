"""Runs the work on each file of a folder, and adds up what became of them."""

import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Literal, TypeVar

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import DataLostError, NotFoundError
from coopmsr_s3._node.threads import MemoryBudget, map_ahead
from coopmsr_s3._reports import FileResult, FolderReport, Progress

T = TypeVar("T")

_FILES_AT_ONCE = 32
_LEAST_BUDGET = 64 << 20


class Batch:
    """`roster` is for the listing, and `prefix` is empty or ends with a slash."""

    def __init__(
        self,
        roster: StoreRoster,
        prefix: str,
        dry_run: bool,
        on_result: Callable[[FileResult], None],
        progress: Progress,
    ) -> None:
        self.roster = roster
        self.prefix = prefix if prefix.endswith("/") or not prefix else prefix + "/"
        self.dry_run = dry_run
        self._on_result = on_result
        self._progress = progress
        self._stripe_size = roster.config.code.stripe_size
        self._budget = MemoryBudget(max(2 * self._stripe_size, _LEAST_BUDGET))
        self._lock = threading.Lock()

    def new_roster(self, key: str) -> Roster:
        return Roster(self.roster.all_nodes, self.roster.log, key, remembering=True)

    def progress(self, amount: int) -> None:
        with self._lock:
            self._progress(amount)

    def room_for(self, size: int) -> AbstractContextManager[None]:
        return self._budget.hold(min(size, 2 * self._stripe_size))

    def run(self, work: Callable[[T], FileResult], items: Iterable[T]) -> FolderReport:
        report = FolderReport(problems=self.roster.log.kept)
        for result in map_ahead(work, items, _FILES_AT_ONCE):
            self._on_result(result)
            if result.outcome == "done":
                report.done += 1
                report.size += result.size
            elif result.outcome == "unchanged":
                report.unchanged += 1
            else:
                (report.skipped if result.outcome == "skipped" else report.failed).append(result)
        report.degraded = any(problem.kind != "unavailable" for problem in report.problems)
        return report

    def require_any(self, report: FolderReport) -> FolderReport:
        if not (report.done or report.unchanged or report.skipped or report.failed):
            raise NotFoundError(f"no key starts with {self.prefix!r}. `coopmsr ls` lists the keys")
        return report


def failure(key: str, path: str | None, error: Exception) -> FileResult:
    reason = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    outcome: Literal["lost", "failed"] = "lost" if isinstance(error, DataLostError) else "failed"
    return FileResult(key, path, outcome, reason=reason)
