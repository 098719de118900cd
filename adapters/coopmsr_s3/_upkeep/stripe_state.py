"""What a check or repair knows of one stripe. This travels to workers, and shards do not."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from coopmsr import RepairPlan
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._format.layouts import Row
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._reports import Health, Problem


@dataclass
class WorkDone:
    """What was done for a stripe, as counted."""

    rebuilt: set[int] = field(default_factory=set)
    was_copied: bool = False
    bytes_read: int = 0
    requests: int = 0
    bytes_exchanged: int = 0
    problems: list[Problem] = field(default_factory=list)


@dataclass
class StripeState:
    """It knows each node by its place in the `row`."""

    stripe: Stripe
    row: Row
    scope: frozenset[int]
    """The nodes that the job may rebuild."""
    bad: set[int]
    """The nodes that are known to lack their shard."""
    unreachable: dict[int, NodeFailure]
    unreadable: set[int] = field(default_factory=set)
    """The bad nodes whose shard fails to download, and may yet be whole."""
    needs_audit: bool = False
    """Whether to read and verify every shard whole."""
    strays: dict[int, int] = field(default_factory=dict)
    """For bad places that yet hold some shard intact, whose it is."""
    to_copy: int | None = None
    """A moving place, whose new node may lack the shard."""
    seems_copied: bool = False
    """Whether that node lists one, which is then verified first."""
    contradicted: bool = False
    """Whether verified shards gave one that the manifest does not know."""
    work: WorkDone = field(default_factory=WorkDone)

    @property
    def targets(self) -> list[int]:
        return sorted(self.scope & self.bad - self.unreachable.keys())

    def numbers(self, places: Iterable[int]) -> list[int]:
        return [self.row[place].node for place in places]

    @property
    def holders(self) -> set[int]:
        return set(range(self.stripe.code.n)) - self.bad - self.unreachable.keys()

    @property
    def spare(self) -> int:
        """How many more shards may be lost. Below zero, too few can be read."""
        return len(self.holders.union(self.strays.values())) - self.stripe.code.k

    @property
    def out_of_reach(self) -> set[int]:
        """The nodes that may well have their shard, and do not give it."""
        return self.unreachable.keys() - self.bad | self.unreadable & self.bad

    @property
    def health(self) -> Health:
        if self.contradicted or self.spare + len(self.out_of_reach) < 0:
            return Health.UNRECOVERABLE
        if self.spare < 0:
            return Health.UNAVAILABLE
        # An audit that workers gave up on must not pass for one that found nothing.
        return (
            Health.DEGRADED if self.bad or self.unreachable or self.needs_audit else Health.HEALTHY
        )

    def plan(self) -> RepairPlan | None:
        """None if there is nothing to rebuild, or too little to rebuild it from."""
        targets, gone = self.targets, self.bad.union(self.unreachable)
        if not targets or len(gone) > self.stripe.code.m or self.contradicted:
            return None
        return self.stripe.code.plan_repair(
            targets, shard_size=self.stripe.shard_size, unavailable=gone.difference(targets)
        )

    def fork(self) -> "StripeState":
        """A copy for one newcomer to work on."""
        return replace(
            self,
            bad=set(self.bad),
            unreachable=dict(self.unreachable),
            unreadable=set(self.unreadable),
            work=WorkDone(),
        )

    def join(self, *forks: "StripeState") -> None:
        for fork in forks:
            self.scope &= fork.scope
            self.bad |= fork.bad
            self.unreachable |= fork.unreachable
            self.unreadable |= fork.unreadable
            self.needs_audit |= fork.needs_audit
            self.work.rebuilt |= fork.work.rebuilt
            self.work.bytes_read += fork.work.bytes_read
            self.work.requests += fork.work.requests
            self.work.bytes_exchanged += fork.work.bytes_exchanged
            self.work.problems += fork.work.problems
        self.bad -= self.work.rebuilt
