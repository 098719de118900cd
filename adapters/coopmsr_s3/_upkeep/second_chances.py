"""The objects that a job looks at again before it reports on them."""

import time
from contextlib import suppress

from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.voiding import give_up
from coopmsr_s3._errors import NodeRefused, TooSlow, UnavailableError
from coopmsr_s3._node.retry import FIRST_REST
from coopmsr_s3._reports import Health
from coopmsr_s3._upkeep.survey import ObjectSurvey

_MOST_STRIPES = 2048  # Held in memory. The next job finds any others.
_WORTH_A_WAIT = 16  # Stripes.
_MOST_WAITS = 2


class SecondChances:
    """Keeps three kinds. One was surveyed in an earlier layout. One has a newest write that
    cannot have been acknowledged, and has proved `unreadable`: a job that `writes` voids it. The
    third, for such a job alone, was left degraded by a node that may have come back.
    """

    def __init__(self, roster: StoreRoster, *, writes: bool) -> None:
        self.unreadable: set[str] = set()
        self.left: list[ObjectSurvey] = []
        self._roster = roster
        self._writes = writes
        self._passed_over: list[str] = []
        self._stripes = 0
        self._waits = 0
        self._first_kept = 0.0

    def keep(self, found: ObjectSurvey) -> bool:
        if found.health is not Health.HEALTHY and found.may_have_moved():
            self._passed_over.append(found.listing.key)
            return True
        if found.current and found.is_a_failed_write:
            key, version = found.current.name[:2]
            if self._writes and not found.roster.down:
                with suppress(UnavailableError):
                    give_up(found.roster, key, version, time.monotonic(), [version])
            self.unreadable.add(version)
            self._passed_over.append(key)
            return True
        has_room = self._stripes < _MOST_STRIPES and self._waits < _MOST_WAITS
        if not (self._writes and has_room and _may_return(found)):
            return False
        self._first_kept = self._first_kept or time.monotonic()
        self._stripes += len(found.stripes) or 1
        self.left.append(found)
        return True

    def next_round(self) -> list[str]:
        """The keys to look at again. When there are none, what is `left` stands as it is."""
        if self._passed_over:
            keys, self._passed_over = self._passed_over, []
            return keys
        if not (self.left and self._may_do_better()):
            return []
        self._roster.start_afresh()
        keys = [found.listing.key for found in self.left]
        self.left, self._stripes, self._first_kept = [], 0, 0.0
        self._waits += 1
        return keys

    def _may_do_better(self) -> bool:
        """A node that failed during the job is waited for, if much depends on it. One that was
        down already is only asked.
        """
        failed = set().union(*map(_may_return, self.left))
        if not failed <= self._roster.down.keys():
            remaining = self._first_kept + FIRST_REST * 2**self._waits - time.monotonic()
            if remaining <= 0 or self._stripes >= _WORTH_A_WAIT:
                time.sleep(max(0.0, remaining))
                self._roster.readmit(waiting=True)
                return True
        return self._roster.readmit(waiting=True)


def _may_return(found: ObjectSurvey) -> set[int]:
    lasting = NodeRefused | TooSlow
    places = (index for index, why in found.failures.items() if not isinstance(why, lasting))
    return set(found.roster.nodes.numbers(places))
