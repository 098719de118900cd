"""Takes a pool from one layout to the next, until it is at rest:

    announce the layout -> wait out the clients' lease -> fill its places -> agree on the next

It keeps no journal. The layout says what is left, so any other rebalance can take over, or join in.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from coopmsr_s3._catalog.joining.labelling import label_nodes
from coopmsr_s3._catalog.joining.starting import (
    create_nodes,
    enlist,
    require_empty,
    vet_nodes,
    warn_of_lost_placing,
)
from coopmsr_s3._catalog.members.conditions import inspect_nodes
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import refilling
from coopmsr_s3._errors import NodeRefused, UnavailableError
from coopmsr_s3._format.layouts import Layout, Member
from coopmsr_s3._layout.steps import Findings, as_a_pool, is_the_same_but_for_its_epoch, next_layout
from coopmsr_s3._layout.wishes import wished_members
from coopmsr_s3._rebalance.announcing import announce, require_an_audience
from coopmsr_s3._rebalance.inventory import Inventory, require_witnesses_without
from coopmsr_s3._rebalance.passes import Passes
from coopmsr_s3._rebalance.reporting import describe_change, forecast
from coopmsr_s3._rebalance.voting import Outdated, Vote, drops_of, ends_a_move, pending_offer
from coopmsr_s3._reports import Progress, RebalanceReport
from coopmsr_s3._upkeep.job import JobOptions, Runner

_ACTION = "rebalance"
_EMPTY = NodeRefused("is empty. Mount its disk, or run `coopmsr repair` if it is a replacement")
"""Its places must not move on the word of a disk that is only missing."""
_MOST_STALLS = 2


class Rebalancer:
    def __init__(
        self,
        new_roster: Callable[[], StoreRoster],
        drain: Collection[int],
        drop: Collection[int],
        options: JobOptions,
        progress: Progress,
    ) -> None:
        self._new_roster = new_roster
        self._drain, self._drop = set(drain), set(drop)
        self._has_a_wish = True
        """Once the layout has had its members, it only follows that. Two configs cannot fight."""
        self._report = RebalanceReport()
        self._passes = Passes(self._muster_in, options, progress, self._report)

    def dry_run(self) -> RebalanceReport:
        roster = self._muster_for_a_plan()
        layout, goal = _in_partitions(roster), None
        if members := self._wish(roster):
            require_empty(roster, set(roster.waiting) - set(self._vet_newcomers(roster)))
        inventory = Inventory(roster, layout, self._drop, dry_run=True)
        if members or not layout.is_at_rest:
            inventory.take()
            goal = next_layout(layout, Findings(), members)
            require_an_audience(roster, goal, roster.down)
        forecast(self._report, goal or layout, inventory.sizes)
        return describe_change(self._report, roster, layout, goal or layout, is_a_plan=True)

    def run(self, runner: Runner) -> RebalanceReport:
        first, stalls = None, 0
        while stalls < _MOST_STALLS:
            roster = self._muster()
            first = first or _in_partitions(roster)
            with suppress(Outdated):
                if self._is_done(roster):
                    break
                stalls = 0 if self._step(roster, runner) else stalls + 1
        assert first
        self._report.unrecoverable = sum(self._passes.lost.values())
        self._report.degraded = bool(refilling(roster) or roster.down or self._passes.degraded)
        return describe_change(self._report, roster, first, _in_partitions(roster), is_a_plan=False)

    def _muster(self) -> StoreRoster:
        roster = self._new_roster()
        roster.leave_out(self._drop, NodeRefused("is to be dropped"))
        call_roll(roster, mending=True)
        if not roster.labels.store_id:
            roster.require(roster.k, _ACTION)
            raise UnavailableError(NO_STORE)
        for number in sorted(roster.labels.blank):
            roster.mark_down(number, _EMPTY)
        return roster

    def _muster_for_a_plan(self) -> StoreRoster:
        """A plan takes in the offer of a rebalance that died, as a run would."""
        roster = self._muster()
        wished_members(roster.config, roster.layout, self._drain, self._drop)  # It may refuse.
        require_witnesses_without(roster, self._drop)
        own = _in_partitions(roster)
        if not roster.config.is_a_pool or (offer := pending_offer(roster, own) or own) is own:
            return roster
        self._drop |= drops_of(offer, own)
        self._drain |= {i for i in own.present if offer.members[i].role == "draining"} - self._drop
        return self._muster()

    def _muster_in(self, layout: Layout) -> StoreRoster:
        """Afresh, since a node that had no room for a ballot can still be read and emptied."""
        roster = self._muster()
        if roster.layout.epoch != layout.epoch:
            raise Outdated
        return roster

    def _wish(self, roster: StoreRoster) -> list[Member] | None:
        members = wished_members(roster.config, roster.layout, self._drain, self._drop)
        warn_of_lost_placing(roster)
        self._has_a_wish &= roster.config.is_a_pool and members != roster.layout.members
        return members if self._has_a_wish else None

    def _is_done(self, roster: StoreRoster) -> bool:
        """An offer that a rebalance left when it died may have been chosen, and so must be. Its
        drops are examined again first.
        """
        members, layout = self._wish(roster), roster.layout
        if not roster.config.is_a_pool:
            return True
        require_witnesses_without(roster, self._drop)
        if layout.epoch:
            announce(roster, self._drop)
        offer = pending_offer(roster, own := _in_partitions(roster))
        if offer and (drops := drops_of(offer, layout) - self._drop):
            self._drop |= drops
            raise Outdated
        return not members and layout.is_at_rest and offer is own

    def _step(self, roster: StoreRoster, runner: Runner) -> bool:
        """Return whether there is a new layout."""
        layout, members = _in_partitions(roster), self._wish(roster)
        if members:
            findings = self._prepare(self._muster_in(layout), members)
            if ends_a_move(pending_offer(roster, layout) or layout, layout):
                self._passes.fill(roster.layout, runner)  # A new node may have been replaced since.
        elif {seat.node for seat in layout.vacancies}.intersection(layout.present):
            findings = Findings(silent=set(layout.present))  # Heirs must not wait for a scan.
        else:
            findings = self._passes.fill(roster.layout, runner)
        own = next_layout(layout, replace(findings, full=findings.full | roster.full), members)
        roster.start_afresh()  # A node that had no room for a shard has kept some for a ballot.
        vote = Vote(roster)
        vote.look()
        if is_the_same_but_for_its_epoch(own, layout) and vote.last_offer(own) is own:
            return False
        require_an_audience(roster, own, roster.down)
        chosen = vote.decide(own)
        self._has_a_wish &= chosen.members != own.members
        roster.all_nodes.lease.adopt(chosen)
        return True

    def _prepare(self, roster: StoreRoster, members: list[Member]) -> Findings:
        """Refuses before it has changed anything."""
        layout = _in_partitions(roster)
        missing, drop = self._vet_newcomers(roster), self._drop.intersection(layout.present)
        require_empty(roster, set(roster.waiting).difference(missing))
        inventory = Inventory(roster, layout, drop, dry_run=False)
        if layout.epoch or drop:
            inventory.take()
            self._passes.degraded = inventory.degraded
        self._report.bytes_freed += inventory.bytes_freed
        label_nodes(roster, set(roster.labels.found), upgrade=True)  # Shuts earlier releases out.
        create_nodes(roster, missing)
        enlist(roster, roster.waiting, layout, _ACTION)
        inspect_nodes(roster, [*roster.up, *roster.waiting])
        inventory.findings.silent |= roster.dropped - roster.full
        return inventory.findings

    def _vet_newcomers(self, roster: StoreRoster) -> list[int]:
        labels = roster.labels
        missing = vet_nodes(roster, roster.waiting, _ACTION)
        roster.labels = labels
        return missing


def _in_partitions(roster: StoreRoster) -> Layout:
    layout, labels = roster.layout, roster.labels
    if layout.epoch:
        return layout
    assert labels.store_id
    return as_a_pool(layout, labels.store_id, upgraded=labels.allow_flat_names)
