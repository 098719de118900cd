"""An agreement among the nodes themselves, whose records lie beside their labels."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import Retained
from coopmsr_s3._format.ids import Ballot
from coopmsr_s3._format.layouts import BallotRecord
from coopmsr_s3._format.names import BALLOTS
from coopmsr_s3._node.node import Node
from coopmsr_s3._places.places import Place


class Poll(ABC):
    """Most of a `Question`. Epoch 0 agrees on the store's id, and each later one on its layout."""

    def __init__(self, roster: Roster, epoch: int, among: Collection[int]) -> None:
        self._roster, self._epoch, self._among = roster, epoch, among
        self._holders: dict[BallotRecord, list[int]] = {}
        self._last_written: BallotRecord | None = None

    def look(self) -> Collection[Ballot]:
        """A node's records go once it has their outcome, so that is looked for after them."""

        def ask(place: Place) -> list[BallotRecord] | None:
            found = [record for record in records_on(place.node) if record.epoch == self._epoch]
            return None if self._has_the_outcome(place) else found

        self._holders, answers = {}, self._roster.on_each(ask, self._voters())
        self._require_no_outcome(is_shown=None in answers.values())
        for number, records in answers.items():
            for record in records or ():
                self._holders.setdefault(record, []).append(number)
        self._require_quorum(sum(records is not None for records in answers.values()))
        return [record.ballot for record in self._holders]

    def promise(self, ballot: Ballot) -> None:
        self._write(BallotRecord(self._epoch, ballot, is_an_offer=False))

    def stands(self) -> bool:
        assert self._last_written
        self._require_quorum(len(self._holders.get(self._last_written, ())))
        return True

    @abstractmethod
    def _has_the_outcome(self, place: Place) -> bool: ...

    @abstractmethod
    def _require_no_outcome(self, *, is_shown: bool) -> None: ...

    @abstractmethod
    def _require_quorum(self, count: int) -> None: ...

    def _highest_offer(self) -> BallotRecord | None:
        return max((record for record in self._holders if record.is_an_offer), default=None)

    def _write(self, record: BallotRecord, content: bytes = b"") -> None:
        self._last_written = record
        self._roster.on_each(lambda node: node.write(str(record), content), self._voters())

    def _voters(self) -> list[int]:
        return [index for index in self._among if index not in self._roster.down]


def delete_records(node: Node, up_to_epoch: int) -> None:
    """The node must hold their outcome, which a late writer then finds."""
    with suppress(Retained):
        for record in records_on(node):
            if record.epoch <= up_to_epoch:
                node.delete(str(record))


def records_on(node: Node) -> list[BallotRecord]:
    parsed = (BallotRecord.parse(listed.path) for listed in node.list_all(BALLOTS))
    return [record for record in parsed if record]
