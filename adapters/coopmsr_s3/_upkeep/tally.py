"""Adds finished stripes up into objects, and objects into a report."""

from collections import Counter
from dataclasses import dataclass

from coopmsr_s3._catalog.current import is_superseded
from coopmsr_s3._catalog.roster import Roster, name_nodes
from coopmsr_s3._reports import Health, NodeStatus, Problem, RepairReport, worst
from coopmsr_s3._upkeep.stripe_state import StripeState
from coopmsr_s3._upkeep.survey import ObjectSurvey


@dataclass
class _OpenObject:
    unfinished: int
    health: Health
    worst_stripe: StripeState | None = None


class Tally:
    def __init__(self, roster: Roster) -> None:
        self.report = RepairReport()
        self._roster = roster
        self._open: dict[str, _OpenObject] = {}
        self._objects: Counter[Health] = Counter()
        self._bad_shards: Counter[int] = Counter()

    def open(self, found: ObjectSurvey) -> None:
        """Start on an object. Each of its stripes must then be passed to `close`."""
        key = found.listing.key
        copies = Health.DEGRADED if found.lacking or found.unsure else Health.HEALTHY
        if found.error:
            self._count_loss(key, found.health, str(found.error), ())
        elif found.states:
            self._open[key] = _OpenObject(len(found.states), copies)
        elif found.current and found.current.manifest:
            self._objects[copies] += 1
        elif copies is Health.DEGRADED:
            self.report.unfinished_deletions += 1

    def close(self, state: StripeState) -> None:
        report, work, name = self.report, state.work, state.stripe.name
        report.bytes_read += work.bytes_read
        report.requests += work.requests
        report.bytes_exchanged += work.bytes_exchanged
        report.shards_rebuilt += len(work.rebuilt)
        report.bytes_written += len(work.rebuilt) * state.stripe.shard_size
        self._bad_shards.update(state.bad)
        for problem in dict.fromkeys(work.problems):
            self._roster.log.add(problem)

        opened = self._open[name.key]
        # An audit that workers gave up on must not pass for one that found nothing.
        health = worst(state.health, Health.DEGRADED) if state.needs_audit else state.health
        if worst(opened.health, health) is not opened.health:
            opened.health, opened.worst_stripe = health, state
        opened.unfinished -= 1
        if opened.unfinished:
            return
        del self._open[name.key]
        if not opened.worst_stripe or opened.health is Health.DEGRADED:
            self._objects[opened.health] += 1
        elif not is_superseded(self._roster, name):
            nodes = opened.worst_stripe.bad | opened.worst_stripe.unreachable
            self._count_loss(name.key, opened.health, _explain(opened.worst_stripe), tuple(nodes))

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


def _explain(state: StripeState) -> str:
    if state.health is Health.UNAVAILABLE:
        return f"{state.stripe} cannot be read without {name_nodes(state.unreachable - state.bad)}"
    cause = (
        "its good shards contradict its manifest"
        if state.contradicted
        else f"it needs {state.stripe.code.k} shards, and {name_nodes(state.bad)} have lost theirs"
    )
    return f"{state.stripe} is lost: {cause}. Put the object again from another source, or rm it"
