"""A new store's id. It is random, since an earlier store may have had the same addresses, and
agreed on, since writers may race to start this one.
"""

import secrets
from contextlib import suppress

from coopmsr_s3._catalog.agreement import Contended, agree, open_ballot
from coopmsr_s3._catalog.joining.polls import Poll
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import UnavailableError, Unreadable
from coopmsr_s3._format.ids import Ballot
from coopmsr_s3._format.layouts import BallotRecord
from coopmsr_s3._places.places import Place


def new_store_id(roster: Roster) -> str:
    founding = Founding(roster)
    try:
        return agree(founding, open_ballot(founding, founding.look()), secrets.token_hex(16))
    except _Founded:
        return founding.labelled_as[0]
    except Contended:
        raise UnavailableError(
            "could not start the store, since another command that is starting it kept getting "
            "in the way. Run the command again"
        ) from None


class _Founded(Exception):
    """Another writer has begun to label the nodes."""


class Founding(Poll):
    """A `Question`, among a write's quorum of the first k + m nodes."""

    def __init__(self, roster: Roster) -> None:
        super().__init__(roster, epoch=0)
        self.labelled_as: list[str] = []

    def offer(self, ballot: Ballot, value: str) -> None:
        self._write(BallotRecord(0, ballot, is_an_offer=True, store=value))

    def last_offer(self, otherwise: str) -> str:
        return (offer.store if (offer := self._highest_offer()) else "") or otherwise

    def _has_the_outcome(self, place: Place) -> bool:
        with suppress(Unreadable):  # Only a repair still asks such a node, to replace its label.
            if label := read_label(place):
                self.labelled_as.append(label.store)
                return True
        return False

    def _require_no_outcome(self, *, is_shown: bool) -> None:
        if is_shown:
            raise _Founded

    def _require_quorum(self, count: int) -> None:
        roster = self._roster
        if count < (quorum := roster.config.write_quorum):
            cause = roster.explain_down() or "Some did not list what they took. Check the servers"
            raise UnavailableError(
                f"starting a store needs {quorum} of {roster.describe()}, and has {count}. {cause}"
            )
