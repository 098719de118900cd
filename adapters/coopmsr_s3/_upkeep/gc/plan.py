"""What gc may do to the versions of one key: a pure function of a listing."""

import math
from dataclasses import dataclass, field
from itertools import groupby

from coopmsr_s3._catalog.listings import COMMITS, TRACES, KeyListing, ListedName
from coopmsr_s3._config import Config
from coopmsr_s3._format.ids import WriteId
from coopmsr_s3._format.names import Kind

STALE_SUSPECT_SECONDS = 3600


@dataclass(frozen=True)
class Policy:
    """gc's options, in seconds."""

    keep_replaced: float
    abandon_after: float
    keep_uploads: float


@dataclass(frozen=True)
class Facts:
    """What the documents add to a listing."""

    current: str = ""
    is_known: bool = True
    """Whether it could be told which version counts."""
    is_sound: bool = True
    """Whether that is readable, on a quorum, and missing only on nodes that are full."""


@dataclass
class Plan:
    delete: list[ListedName] = field(default_factory=list)
    give_up: dict[WriteId, list[ListedName]] = field(default_factory=dict)
    """The writes to void, each with what may then be deleted."""
    keep: list[ListedName] = field(default_factory=list)


def plan_key(listing: KeyListing, facts: Facts, policy: Policy, config: Config) -> Plan:
    plan, current = Plan(), facts.current
    is_settled = _is_settled(listing, facts, policy)
    in_order = sorted(listing.entries, key=lambda entry: entry.name.id)
    for version, group in groupby(in_order, key=lambda entry: entry.name.id):
        entries = list(group)
        leftovers = [entry for entry in entries if entry.name.kind is not Kind.VOID]
        ages = [entry.age for entry in listing.of(version, *TRACES, *COMMITS)]
        is_idle = min(ages, default=math.inf) >= policy.abandon_after
        is_committed = bool(listing.of(version, *COMMITS))
        is_void = len(leftovers) < len(entries)
        # A commit above the current one was passed over, as a write that failed.
        has_failed = is_idle and facts.is_known and (version > current or not is_committed)
        if version == current:
            plan.delete += _spent_marks(listing, version, config)
        elif version < current and is_settled and (is_committed or is_void or is_idle):
            plan.delete += entries
        elif leftovers and (is_void or has_failed):
            plan.give_up[version] = leftovers
        else:
            plan.keep += leftovers
    return plan


def _is_settled(listing: KeyListing, facts: Facts, policy: Policy) -> bool:
    """Whether the current version is safe enough, and old enough, to stand alone."""
    # While a mark is fresh, another gc may be about to void this version.
    marks = listing.of(facts.current, Kind.SUSPECT)
    if not (facts.current and facts.is_sound) or any(m.age < STALE_SUSPECT_SECONDS for m in marks):
        return False
    return min(e.age for e in listing.of(facts.current, *COMMITS)) >= policy.keep_replaced


def _spent_marks(listing: KeyListing, version: str, config: Config) -> list[ListedName]:
    suspect = listing.of(version, Kind.SUSPECT)
    stale = suspect if all(entry.age >= STALE_SUSPECT_SECONDS for entry in suspect) else []
    # Until the commit is on a quorum, a heartbeat may be what shows it to the next writer.
    on_a_quorum = len(listing.of(version, *COMMITS)) >= config.write_quorum
    return stale + (listing.of(version, Kind.HEARTBEAT) if on_a_quorum else [])
