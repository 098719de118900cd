"""The note that keeps a replaced node from being a witness, until a repair has completed it.

There is none if m < k, since too few nodes can then be silent for it to matter.
"""

from collections.abc import Iterable

from coopmsr_s3._catalog.members.conditions import stored_times
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._format.layouts import Row, Seat, nodes_in
from coopmsr_s3._format.names import REFILL_NOTE


class Refills:
    """Those that are under way as a repair begins. It cannot vouch for any that begins later."""

    def __init__(self, roster: StoreRoster) -> None:
        self._roster = roster
        has_notes = roster.config.code.m >= roster.k
        self._begun = stored_times(roster, REFILL_NOTE, roster.up if has_notes else ())

    def keep(self, seats: Iterable[Seat]) -> None:
        """These lack something. Of a moving one, that goes for both its nodes."""
        for node in nodes_in(list(seats)):
            self._begun.pop(node, None)

    def keep_new_nodes(self, row: Row) -> None:
        """A repair finds a moving place whole if its previous node is. Yet the move's end may have
        been agreed already.
        """
        self.keep(Seat(seat.node) for seat in row if seat.previous is not None)

    def end(self, among: Iterable[int]) -> None:
        now = stored_times(self._roster, REFILL_NOTE, [i for i in among if self._begun.get(i)])
        same = [number for number, time in now.items() if time == self._begun[number]]
        self._roster.try_each(lambda node: node.delete(REFILL_NOTE), same)
