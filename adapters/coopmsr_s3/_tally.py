"""Adds finished stripes up into objects, and objects into a report."""

from collections import Counter
from dataclasses import dataclass

from coopmsr_s3._case import Case
from coopmsr_s3._current import is_superseded
from coopmsr_s3._reports import Health, NodeStatus, Problem, RepairReport, worst
from coopmsr_s3._roster import Roster, name_nodes
from coopmsr_s3._survey import Survey


@dataclass
class _OpenObject:
    unfinished: int
    health: Health
    worst_case: Case | None = None


class Tally:
    def __init__(self, roster: Roster) -> None:
        self.report = RepairReport()
        self._roster = roster
        self._open: dict[str, _OpenObject] = {}
        self._objects: Counter[Health] = Counter()
        self._bad_shards: Counter[int] = Counter()

    def open(self, found: Survey) -> None:
        """Start on an object. Each of its cases must then be passed to `close`."""
        key = found.record.key
        copies = Health.DEGRADED if found.lacking or found.unsure else Health.HEALTHY
        if found.error:
            self._count_loss(key, found.health, str(found.error), ())
        elif found.cases:
            self._open[key] = _OpenObject(len(found.cases), copies)
        elif found.current and found.current.manifest:
            self._objects[copies] += 1
        elif copies is Health.DEGRADED:
            self.report.unfinished_deletions += 1

    def close(self, case: Case) -> None:
        report, work, name = self.report, case.work, case.stripe.name
        report.bytes_read += work.bytes_read
        report.requests += work.requests
        report.bytes_exchanged += work.bytes_exchanged
        report.shards_rebuilt += len(work.rebuilt)
        report.bytes_written += len(work.rebuilt) * case.stripe.shard_size
        self._bad_shards.update(case.bad)
        for problem in dict.fromkeys(work.problems):
            self._roster.log.add(problem)

        state = self._open[name.key]
        # An audit that workers gave up on must not pass for one that found nothing.
        health = worst(case.health, Health.DEGRADED) if case.needs_audit else case.health
        if worst(state.health, health) is not state.health:
            state.health, state.worst_case = health, case
        state.unfinished -= 1
        if state.unfinished:
            return
        del self._open[name.key]
        if not state.worst_case or state.health is Health.DEGRADED:
            self._objects[state.health] += 1
        elif not is_superseded(self._roster, name):
            nodes = state.worst_case.bad | state.worst_case.unreachable
            self._count_loss(name.key, state.health, _explain(state.worst_case), tuple(nodes))

    def finish(self) -> RepairReport:
        report, roster = self.report, self._roster
        report.healthy = self._objects[Health.HEALTHY]
        report.degraded = self._objects[Health.DEGRADED]
        report.unavailable = self._objects[Health.UNAVAILABLE]
        report.unrecoverable = self._objects[Health.UNRECOVERABLE]
        report.health = worst(
            *+self._objects,
            Health.DEGRADED if roster.down or report.unfinished_deletions else Health.HEALTHY,
            Health.UNAVAILABLE if len(roster.up) < roster.k else Health.HEALTHY,
        )
        report.nodes = [
            NodeStatus(
                i,
                table.location,
                "unreachable" if i in roster.down else "empty" if i in roster.blank else "ok",
                self._bad_shards[i],
                roster.down.get(i),
            )
            for i, table in enumerate(roster.config.node)
        ]
        report.problems, report.problems_omitted = roster.log.kept, roster.log.omitted
        return report

    def _count_loss(self, key: str, health: Health, text: str, nodes: tuple[int, ...]) -> None:
        self._objects[health] += 1
        lost = health is Health.UNRECOVERABLE
        problem = Problem("unrecoverable" if lost else "unavailable", text, key, (*sorted(nodes),))
        self._roster.log.add(problem)


def _explain(case: Case) -> str:
    if case.health is Health.UNAVAILABLE:
        return f"{case.stripe} cannot be read without {name_nodes(case.unreachable - case.bad)}"
    cause = (
        "its good shards contradict its manifest"
        if case.contradicted
        else f"it needs {case.stripe.code.k} shards, and {name_nodes(case.bad)} have lost theirs"
    )
    return f"{case.stripe} is lost: {cause}. Put the object again from another source, or rm it"
