"""Which version of a key counts: a pure function of a listing. See docs/protocol.md.

The newest commit counts. There is one exception: a write that cannot have been acknowledged never
hides an older one. If it is a deletion, or cannot be read, it is passed over.

At 4+3 a quorum is 5, so an acknowledged write misses at most 2 nodes. Version 1 is on all seven,
and a node is *behind* if it shows that and not version 2. `test_verdict.py` has more cases.

    version 2     its commit on   its traces on   behind   counts
    an object     5 nodes         5               2        2: it may be acknowledged
    an object     1               5               6        2: it failed, but can be read
    unreadable    1               5               6        1: it failed
    a deletion    4               7               3        1: it failed
    a deletion    4               4               3        2: three may be back from old backups
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from coopmsr_s3._catalog.listings import COMMITS, TRACES, KeyListing, ListedName
from coopmsr_s3._config import Config
from coopmsr_s3._format.names import SHARDS, Kind, Name


class Flaw(Enum):
    """What reading has shown to be wrong with a version."""

    UNREADABLE = auto()
    """Its manifest, or too many of its shards, cannot be had."""
    JUNK = auto()
    """Every copy of its manifest was read, and is bad."""


@dataclass(frozen=True)
class Verdict:
    copies: list[ListedName]
    """Of the manifest or tombstone that counts."""
    is_contested: bool
    """Whether it is short of a quorum, and some node is behind."""
    unacknowledged: bool
    """Whether the listing proves that its writer reported no success."""

    @property
    def name(self) -> Name:
        return self.copies[0].name


def judge(listing: KeyListing, config: Config, flaws: Mapping[Name, Flaw]) -> Verdict | None:
    """None if the key has no commit. A version that is not among the `flaws` is taken as sound."""
    for place, copies in enumerate(listing.commits):
        name, behind = copies[0].name, _behind(listing, place)
        flaw = flaws.get(name)
        unacknowledged = len(behind) > config.may_miss_a_write and (
            flaw is Flaw.JUNK or _are_not_restored(listing, config, name, behind)
        )
        if not (unacknowledged and (flaw or name.kind is Kind.TOMBSTONE)):
            is_contested = bool(behind) and len(copies) < config.write_quorum
            return Verdict(copies, is_contested, unacknowledged)
    return None


def needs_traces(listing: KeyListing, config: Config) -> bool:
    """Whether the verdict depends on traces, which this listing does not show."""
    if SHARDS in listing.trees or not listing.commits:
        return False
    return len(_behind(listing, 0)) > config.may_miss_a_write


def is_firm(listing: KeyListing, config: Config) -> bool:
    """Whether the newest commit is as safe as an acknowledged one, with no write above it. Only
    then may a command that would write the same again do nothing.
    """
    if not listing.commits or len(listing.commits[0]) < config.write_quorum:
        return False
    version = listing.commits[0][0].name.id
    above = (other for other in listing.versions if other > version)
    is_outranked = any(listing.of(other, *TRACES, Kind.OFFER, *COMMITS) for other in above)
    return not (is_outranked or listing.of(version, Kind.SUSPECT))


def may_be_an_object(listing: KeyListing, config: Config) -> bool:
    """Whether a get could find one, now, or once other nodes answer or an offer is adopted."""
    if listing.commits:
        return listing.commits[0][0].name.kind is Kind.MANIFEST or not is_firm(listing, config)
    versions = (version for version in listing.versions if not listing.is_void(version))
    some_are_silent = len(listing.answered) < config.n
    signs = (Kind.OFFER, *TRACES) if some_are_silent else (Kind.OFFER,)
    return any(listing.of(version, *signs) for version in versions)


def _behind(listing: KeyListing, place: int) -> set[int]:
    older = {entry.node for copies in listing.commits[place + 1 :] for entry in copies}
    return older - {entry.node for entry in listing.commits[place]}


def _are_not_restored(listing: KeyListing, config: Config, name: Name, behind: set[int]) -> bool:
    """More nodes are behind than an acknowledged write can miss, but up to m may have been put
    back from old backups. Those would lack its traces too.
    """
    untouched = behind - {entry.node for entry in listing.of(name.id, *TRACES)}
    return len(behind) > config.code.m or len(untouched) <= config.may_miss_a_write
