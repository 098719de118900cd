"""The work of one epoch: the passes over the nodes that fill its places, and what they find."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial

from coopmsr_s3._catalog.members.conditions import stored_times
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._format.layouts import Layout, Row, is_changing, nodes_in
from coopmsr_s3._format.names import LABEL
from coopmsr_s3._layout.steps import Findings
from coopmsr_s3._node.meter import Throttle
from coopmsr_s3._rebalance.filling import FillingJob
from coopmsr_s3._rebalance.inventory import Inventory
from coopmsr_s3._reports import Progress, RebalanceReport
from coopmsr_s3._upkeep.job import JobOptions, Runner, run_here

_CARRIERS_SHARE = 1 / 8  # Of a rate limit, while workers do the current versions.


class Passes:
    """`muster_in` gives a fresh roster, or raises Outdated."""

    def __init__(
        self,
        muster_in: Callable[[Layout], StoreRoster],
        options: JobOptions,
        progress: Progress,
        report: RebalanceReport,
    ) -> None:
        self._muster_in, self._options = muster_in, options
        self._progress, self._report = progress, report
        self.degraded: set[int] = set()
        """The partitions that the last epoch's work left so."""
        self.lost: dict[int, int] = {}
        """The objects of each partition that were found to be."""

    def fill(self, layout: Layout, runner: Runner) -> Findings:
        """The partitions that have lost the most places go first, in a pass of their own."""
        by_loss: dict[int, set[int]] = {}
        for partition, row in enumerate(layout.rows):
            if is_changing(row):
                by_loss.setdefault(sum(seat.is_lost for seat in row), set()).add(partition)
        roster = self._muster_in(layout)
        if not by_loss:
            inventory = Inventory(roster, layout, dry_run=False)
            inventory.take()
            self._report.bytes_freed += inventory.bytes_freed
            self.degraded = inventory.degraded
            return inventory.findings
        finished, full, degraded = set[int](), set[int](), set[int]()
        labelled = stored_times(roster, LABEL, roster.up)
        options, throttle, runner = self._share_the_rate(runner)
        for turn, loss in enumerate(sorted(by_loss, reverse=True)):
            roster, partitions = self._muster_in(layout) if turn else roster, by_loss[loss]
            job = FillingJob(roster, partitions, options, self._progress, self._report, throttle)
            finished |= job.fill(runner)
            self.lost |= {partition: job.lost[partition] for partition in partitions}
            full, degraded = full | job.full, degraded | job.degraded
        self.degraded = degraded | job.inventory.degraded
        finished -= _emptied_since(labelled, roster, finished)
        return replace(job.inventory.findings, finished=finished, full=full)

    def _share_the_rate(self, runner: Runner) -> tuple[JobOptions, Throttle | None, Runner]:
        options = self._options
        if not (rate := options.limit_rate):
            return options, None, runner
        if options.on_workers:
            options = replace(options, limit_rate=rate * (1 - _CARRIERS_SHARE))
            return options, Throttle(rate * _CARRIERS_SHARE), runner
        return options, (throttle := Throttle(rate)), partial(run_here, throttle=throttle)


def _emptied_since(
    labelled: Mapping[int, datetime | None], roster: StoreRoster, slots: Iterable[int]
) -> set[int]:
    """The slots whose filling such a node may have spoilt. It gave no error, and a repair may have
    labelled it again, and found the other node of a move to have everything.
    """
    now, n = stored_times(roster, LABEL, roster.up), roster.config.n
    heard = now.keys() & labelled.keys()
    emptied = {node for node in heard if now[node] != labelled[node]}

    def is_spoilt(row: Row, place: int) -> bool:
        return bool(emptied & nodes_in(row)) or not heard.issuperset(row[place].nodes)

    return {slot for slot in slots if is_spoilt(roster.layout.rows[slot // n], slot % n)}
