"""Carries out the plan of each key. Any doubt stops it."""

import math
import threading
import time
from dataclasses import dataclass, field, replace
from functools import cache, partial

from coopmsr_s3._catalog.commits import mark
from coopmsr_s3._catalog.joining.labelling import label_nodes
from coopmsr_s3._catalog.listings import MARKS, ListedName, WholeListing
from coopmsr_s3._catalog.members.full_nodes import noted_full
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.uploads import by_upload, is_open, spent
from coopmsr_s3._catalog.voiding import give_up, sweep
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.documents import FORMAT
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._upkeep.gc.deleting import Deleter
from coopmsr_s3._upkeep.gc.facts import guess_facts, list_whole, read_facts
from coopmsr_s3._upkeep.gc.plan import Plan, Policy, plan_key, uploads_to_end


@dataclass
class Outcome:
    deleted: list[ListedName] = field(default_factory=list)
    kept: list[ListedName] = field(default_factory=list)
    """What belongs to no current object, and is still there."""


def require_whole_nodes(roster: Roster, action: str) -> None:
    roster.require(len(roster.members), action)
    if roster.labels.store_id and roster.labels.blank:
        raise UnavailableError(
            f"{action} needs every node whole, and found no label on "
            f"{roster.name(roster.labels.blank)}. Run `coopmsr repair` first"
        )


class GarbageCollector:
    def __init__(self, roster: Roster, policy: Policy, *, dry_run: bool = False) -> None:
        self.deleter = Deleter(roster.log, dry_run=dry_run)
        self._roster = roster
        self._policy = policy
        self._dry_run = dry_run
        self._full_nodes = cache(lambda: roster.nodes.numbers(noted_full(roster)))
        self._upgrading = threading.Lock()
        self._is_upgraded: bool | None = None

    def collect(self, roster: Roster, *, with_uploads: bool = True) -> Outcome:
        key, policy, outcome = roster.key, self._policy, Outcome()

        def full_places() -> set[int]:
            return {place.index for place in roster.nodes if place.number in self._full_nodes()}

        listing = list_whole(roster, key, with_uploads=with_uploads)
        unclosed = {upload for upload, entries in by_upload(listing).items() if is_open(entries)}
        ending = uploads_to_end(listing, policy, spent(roster, listing) if unclosed else ())
        if ending:
            records = [entry for begun in ending.values() for entry in begun]
            outcome.deleted += self.deleter.delete(roster, records)
            listing = listing.after(outcome.deleted) if self._dry_run else list_whole(roster, key)
        facts = read_facts(roster, listing, unclosed & ending.keys(), full_places)
        tried: set[ListedName | Name] = set()
        while True:
            plan = plan_key(listing, facts, policy)
            if plan.forgets and not self._upgrade():
                plan = plan_key(listing, facts, replace(policy, keep_deletions=math.inf))
            deleted, marks = self._carry_out(roster, plan, tried)
            if not (deleted or marks):
                outcome.kept = plan.keep + [e for e in plan.delete if e.name.kind not in MARKS]
                return outcome
            outcome.deleted += deleted
            listing = listing.after(deleted, marks)

    def collect_if_need_be(self, roster: Roster, seen: WholeListing) -> Outcome:
        """A scan lists its trees in no set order, so it only tells where to look."""
        if (guess := guess_facts(roster, seen)) and not uploads_to_end(seen, self._policy):
            plan = plan_key(seen, guess, self._policy)
            if not plan:
                return Outcome(kept=plan.keep)
        return self.collect(roster, with_uploads=bool(by_upload(seen)))

    def _upgrade(self) -> bool:
        """Earlier releases count on tombstones and marks to stay, so they are shut out first. A
        node that is too full for its label must still count as answering, hence another roster.
        """
        with self._upgrading:
            labels, is_a_pool = self._roster.labels.found.values(), self._roster.layout.epoch
            if self._dry_run or is_a_pool or all(label.format == FORMAT for label in labels):
                return True
            if self._is_upgraded is None:
                labeller = StoreRoster(self._roster.all_nodes, self._roster.log)
                call_roll(labeller)
                label_nodes(labeller, upgrade=True)
                self._is_upgraded = len(labeller.up) >= labeller.config.write_quorum
            return self._is_upgraded

    def _carry_out(
        self, roster: Roster, plan: Plan, tried: set[ListedName | Name]
    ) -> tuple[list[ListedName], list[Name]]:
        """Return what was deleted, and the marks that a quorum now has. Nothing is tried twice."""
        key, marks, seen = roster.key, [], time.monotonic()
        doomed = [entry for entry in plan.delete if entry not in tried]
        due = [name for name in dict.fromkeys(plan.marks) if name not in tried]
        tried.update(doomed, due)
        deleted = self.deleter.delete(roster, doomed)
        for name in due:
            cancel = sweep if name.kind is Kind.SWEPT else partial(give_up, seen=seen)
            if self._dry_run or (
                mark(roster, name) if name in plan.spread else cancel(roster, key, name.id)
            ):
                marks.append(name)
        return deleted, marks
