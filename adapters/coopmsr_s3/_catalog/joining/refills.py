"""The note that keeps a replaced node from being a witness, until a repair has completed it.

There is none if m < k, since too few nodes can then be silent for it to matter.
"""

from collections.abc import Collection

from coopmsr_s3._catalog.members.conditions import stored_times
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._format.names import REFILL_NOTE


class Refills:
    """Those that are under way as a repair begins. It cannot vouch for any that begins later."""

    def __init__(self, roster: StoreRoster) -> None:
        self._roster, self._layout = roster, roster.layout
        has_notes = roster.config.code.m >= roster.k
        self._begun = stored_times(roster, REFILL_NOTE, roster.up if has_notes else ())

    def end(self, complete: Collection[int]) -> None:
        """What a repair finds of a moving place says nothing of its previous node alone."""
        roster = self._roster
        due = {i for i in complete if self._begun.get(i)}.difference(self._layout.moving.values())
        if due and not roster.catch_up() and roster.layout.epoch == self._layout.epoch:
            now = stored_times(roster, REFILL_NOTE, due)
            same = [i for i, time in now.items() if time == self._begun[i]]
            roster.try_each(lambda node: node.delete(REFILL_NOTE), same)
