"""A new store's id, on which writers who race to start it agree.

Half is random, since an earlier store may have had the same addresses. Half is a digest of the
config, since a writer with another one would put other labels and another layout under that id.
"""

import secrets
from collections.abc import Collection

from coopmsr_s3._catalog.agreement import Contended, agree, open_ballot
from coopmsr_s3._catalog.joining.polls import Poll, records_on
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError, UnavailableError, Unreadable
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.ids import Ballot
from coopmsr_s3._format.layouts import BallotRecord
from coopmsr_s3._places.places import Place

_DIGITS = 16


def new_store_id(roster: Roster, among: Collection[int], quorum: int) -> str:
    """Any two writers' quorums must share a node."""
    founding, digest = Founding(roster, among, quorum), _digest_of(roster.config)
    try:
        own = secrets.token_hex(_DIGITS // 2) + digest
        return agree(founding, open_ballot(founding, founding.look()), own)
    except _Founded as founded:
        if founded.store.endswith(digest):
            return founded.store
    except Contended:
        pass
    raise UnavailableError("another command is starting a store on these nodes. Run this one again")


def require_no_other_start(roster: Roster, blank: Collection[int]) -> None:
    """One that was cut short may have left a layout."""
    labelled = (label.store[_DIGITS:] for label in roster.labels.found.values())
    own = {"", _digest_of(roster.config), *labelled}

    def holds_another(place: Place) -> bool:
        return any(record.store[_DIGITS:] not in own for record in records_on(place.node))

    if others := [i for i, holds in roster.on_each(holds_another, blank).items() if holds]:
        raise _another_start(roster, others)


class _Founded(Exception):
    """Another writer has begun to label the nodes."""

    def __init__(self, store: str) -> None:
        self.store = store


class Founding(Poll):
    """A `Question`."""

    def __init__(self, roster: Roster, among: Collection[int], quorum: int) -> None:
        super().__init__(roster, 0, among)
        self._quorum = quorum
        self._labelled_as: str | None = None

    def offer(self, ballot: Ballot, value: str) -> None:
        self._write(BallotRecord(0, ballot, is_an_offer=True, store=value))

    def last_offer(self, otherwise: str) -> str:
        if not (offer := self._highest_offer()):
            return otherwise
        if not offer.store.endswith(otherwise[_DIGITS:]):
            raise _another_start(self._roster, self._holders[offer])
        return offer.store

    def _has_the_outcome(self, place: Place) -> bool:
        try:
            label = read_label(place)
        except Unreadable:  # Only a repair still asks such a node, to replace its label.
            return False
        if label:
            self._labelled_as = label.store
        return bool(label)

    def _require_no_outcome(self, *, is_shown: bool) -> None:
        if self._labelled_as:
            raise _Founded(self._labelled_as)

    def _require_quorum(self, count: int) -> None:
        if count < self._quorum:
            cause = self._roster.explain_down() or "Some did not list what they took. Check them"
            raise UnavailableError(
                f"starting a store needs {self._quorum} of the {len(self._among)} nodes, and has "
                f"{count}. {cause}"
            )


def _digest_of(config: Config) -> str:
    """With no layout to plan, writers may reach the same nodes by other addresses."""
    tables = [(t.location, t.zone, t.capacity) for t in config.node] if config.is_a_pool else []
    return checksum(ascii((config.code.k, config.code.m, tables)).encode())[:_DIGITS]


def _another_start(roster: Roster, indexes: Collection[int]) -> ConfigError:
    return ConfigError(
        f"a store with another config was begun on {roster.name(indexes)}, and not finished. Run "
        "`coopmsr init` with that config. Or, if nothing was ever stored there, empty its nodes"
    )
