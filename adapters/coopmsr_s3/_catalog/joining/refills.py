"""The note that keeps a replaced node from being a witness, until a repair has completed it.

There is none if m < k, since too few nodes can then be silent for it to matter.
"""

from collections.abc import Collection, Iterable
from datetime import datetime

from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.names import REFILL_NOTE
from coopmsr_s3._places.places import Place


def note_refill(roster: StoreRoster, numbers: set[int], action: str) -> None:
    if numbers and roster.config.code.m >= roster.k:
        noted = roster.on_each(lambda node: node.write(REFILL_NOTE), numbers & {*roster.up})
        if failed := numbers - noted.keys():
            raise UnavailableError(f"{action} needs {roster.name(failed)}. {roster.explain_down()}")


class Refills:
    """Those that are under way as a repair begins. It cannot vouch for any that begins later."""

    def __init__(self, roster: StoreRoster) -> None:
        self._roster, self._layout = roster, roster.layout
        self._begun = self._read(roster.up if roster.config.code.m >= roster.k else ())

    def end(self, complete: Collection[int]) -> None:
        """What a repair finds of a moving place says nothing of its previous node alone."""
        roster = self._roster
        due = (self._begun.keys() & complete).difference(self._layout.moving.values())
        if due and not roster.catch_up() and roster.layout.epoch == self._layout.epoch:
            same = [i for i, begun in self._read(due).items() if begun == self._begun[i]]
            roster.try_each(lambda node: node.delete(REFILL_NOTE), same)

    def _read(self, numbers: Iterable[int]) -> dict[int, datetime]:
        def ask(node: Place) -> list[datetime]:
            return [listed.modified for listed in node.list_all(REFILL_NOTE)]

        return {i: times[0] for i, times in self._roster.on_each(ask, numbers).items() if times}
