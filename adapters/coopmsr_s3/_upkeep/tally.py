"""Adds work and objects up into a report."""

from collections import Counter
from collections.abc import Collection

from coopmsr_s3._catalog.current import is_superseded
from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import explain_few_witnesses, has_witnesses
from coopmsr_s3._errors import MAKE_ROOM, PUT_AGAIN, NodeFailure, NodeFull
from coopmsr_s3._reports import Health, NodeStatus, Problem, RepairReport, worst
from coopmsr_s3._upkeep.layout_status import describe_layout
from coopmsr_s3._upkeep.stripe_state import StripeState
from coopmsr_s3._upkeep.survey import ObjectSurvey


class Tally:
    def __init__(self, roster: StoreRoster) -> None:
        self.report = RepairReport()
        self.has_keys = False
        self.incomplete_nodes: set[int] = set()
        self.failures: dict[int, NodeFailure] = {}
        self.shards_copied = self.bytes_copied = 0
        self._roster = roster
        self._least_spare = roster.config.code.m
        self._objects: Counter[Health] = Counter()
        self._bad_shards: Counter[int] = Counter()

    @property
    def lost(self) -> int:
        return self._objects[Health.UNRECOVERABLE]

    def add_work(self, state: StripeState) -> None:
        report, work = self.report, state.work
        report.bytes_read += work.bytes_read
        report.requests += work.requests
        report.bytes_exchanged += work.bytes_exchanged
        report.shards_rebuilt += len(work.rebuilt)
        report.bytes_written += len(work.rebuilt) * state.stripe.shard_size
        self.shards_copied += work.was_copied
        self.bytes_copied += work.was_copied * state.stripe.shard_size

    def add_object(self, found: ObjectSurvey) -> None:
        """Count a key once the job has done all that it will for it."""
        key, health, log = found.listing.key, found.health, self._roster.log
        self.has_keys = True
        places = found.roster.nodes
        self.incomplete_nodes.update(places.numbers(found.incomplete_nodes))
        for place, failure in found.failures.items():
            if places.row[place].is_on_one_node:
                self.failures[places[place].number] = failure
        for state in found.stripes:
            self._bad_shards.update(state.numbers(state.bad))
            self._least_spare = min(self._least_spare, state.spare)
        if orphans := 0 if found.silent else found.orphans:
            self.report.orphans += orphans
            text = (
                f"{key!r} has shards with no manifest. A put is running or has failed, or else "
                "every manifest was deleted. gc will delete these shards"
            )
            log.add(Problem("warning", text, key))
        if found.error:
            self._count_loss(key, health, str(found.error), ())
        elif not (found.current and found.current.manifest):
            self.report.unfinished_deletions += health is Health.DEGRADED
        elif found.is_readable:
            self._objects[health] += 1
        elif not is_superseded(found.roster, found.current.name):
            state = next(state for state in found.stripes if state.health is health)
            nodes = state.numbers(state.bad.union(state.unreachable))
            self._count_loss(key, health, _explain(state), nodes)

    def finish(
        self,
        noted_full: Collection[int],
        faults: dict[int, NodeFailure],
        forgetful: Collection[int],
    ) -> RepairReport:
        report, roster = self.report, self._roster
        self.failures |= faults
        if roster.labels.are_all_blank:
            doubt = None if self.has_keys else NO_STORE
        elif len(roster.up) >= roster.k and not has_witnesses(roster):
            doubt = f"the job {explain_few_witnesses(roster)}"
        else:
            doubt = None
        if doubt:
            roster.log.add(Problem("unavailable", doubt))
        if may_be_lost := len(forgetful) >= roster.config.write_quorum:
            text = (
                f"{name_nodes(forgetful)} have all lost names, so objects may have gone without a "
                "trace. Compare `coopmsr ls` with your own records"
            )
            roster.log.add(Problem("unrecoverable", text, nodes=(*sorted(forgetful),)))
        report.healthy = self._objects[Health.HEALTHY]
        report.degraded = self._objects[Health.DEGRADED]
        report.unavailable = self._objects[Health.UNAVAILABLE]
        report.unrecoverable = self._objects[Health.UNRECOVERABLE]
        is_short = roster.down or roster.layout.most_lost or faults or report.unfinished_deletions
        report.health = worst(
            *+self._objects,
            Health.UNRECOVERABLE if may_be_lost else Health.HEALTHY,
            Health.DEGRADED if is_short else Health.HEALTHY,
            Health.UNAVAILABLE if doubt or len(roster.up) < roster.k else Health.HEALTHY,
        )
        report.nodes = [self._status(node.index, noted_full) for node in roster.nodes]
        describe_layout(report, roster, self._least_spare)
        report.problems, report.problems_omitted = roster.log.kept, roster.log.omitted
        return report

    def _status(self, index: int, noted_full: Collection[int]) -> NodeStatus:
        roster = self._roster
        failure = roster.down.get(index) or self.failures.get(index)
        if not failure and index in noted_full:
            failure = NodeFull(f"was full at its last write. {MAKE_ROOM}")
            roster.log.add(Problem("warning", f"{roster.nodes[index]} {failure}", nodes=(index,)))
        location = roster.nodes[index].node.location
        status = NodeStatus(index, location, "ok", self._bad_shards[index], None)
        if index not in roster.members:
            status.state = "unused"
        elif failure:
            status.error = str(failure)
            status.state = "unreachable" if index in roster.down else "failing"
            status.state = "full" if isinstance(failure, NodeFull) else status.state
        elif index in roster.labels.blank:
            status.state = "empty"
        return status

    def _count_loss(self, key: str, health: Health, text: str, nodes: Collection[int]) -> None:
        self._objects[health] += 1
        lost = health is Health.UNRECOVERABLE
        problem = Problem("unrecoverable" if lost else "unavailable", text, key, (*sorted(nodes),))
        self._roster.log.add(problem)


def _explain(state: StripeState) -> str:
    if state.health is Health.UNAVAILABLE:
        needed = name_nodes(state.numbers(state.out_of_reach))
        return f"{state.stripe} cannot be read without {needed}"
    bad = name_nodes(state.numbers(state.bad))
    cause = (
        "its good shards contradict its manifest"
        if state.contradicted
        else f"it needs {state.stripe.code.k} shards, and {bad} have lost theirs"
    )
    return f"{state.stripe} is lost: {cause}. {PUT_AGAIN}, or rm it"
