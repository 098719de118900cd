"""Reads the labels, and refuses nodes that are not where they belong."""

import math
import time

from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.rounds import Round
from coopmsr_s3._errors import Unreadable
from coopmsr_s3._format.documents import Label
from coopmsr_s3._places.places import Place

_LABEL_SECONDS = 2.0
_LONGEST_LABEL_SECONDS = 30.0


def call_roll(roster: Roster, *, for_reading: bool = False, mending: bool = False) -> None:
    """A reader waits only a moment for the nodes that it can do without. With `mending`, a label
    that its server cannot read counts as none, so that it gets replaced.
    """

    def suffices(labels: dict[int, Label | None]) -> bool:
        return roster.has_labels_enough(known | labels)

    def read(node: Place) -> Label | None:
        try:
            return read_label(node, in_full=mending)
        except Unreadable:
            if mending:
                return None
            raise

    roster.waits_for_all |= not for_reading
    fresh = time.monotonic() - _trusted_for(roster)
    late = roster.nodes.late() if for_reading else set()  # Asked again, they are left behind.
    nodes = [roster.nodes[index] for index in roster.members]
    known = {n.index: n.label for n in nodes if n.label and n.label_time > fresh}
    known = {index: label for index, label in known.items() if index not in late}
    reads = roster.start_reads(read, (index for index in roster.up if index not in known))
    if not (has_changed := _shows_another_layout(roster, reads)):
        roster.accept(known | roster.gather(reads, suffices if for_reading else None))
    if (roster.catch_up() or has_changed) and mending:
        roster.down = {i: why for i, why in roster.down.items() if not isinstance(why, Unreadable)}
        call_roll(roster, mending=True)


def _shows_another_layout(roster: Roster, reads: Round[Label | None]) -> bool:
    """If so, the nodes that fail or hang may have left, and are worth no wait or warning."""
    if not roster.config.is_a_pool or roster.ends_in_good_time(reads):
        return False
    epochs = [label.epoch for label in reads.answers.values() if label]
    if has_changed := max(epochs, default=0) > roster.layout.epoch and roster.catch_up():
        reads.abandon()
    return has_changed


def _trusted_for(roster: Roster) -> float:
    """A pool's node gets fewer of the requests, and so its label lasts longer."""
    if not (roster.is_remembering and roster.all_nodes.lease.holds(roster.layout)):
        return -math.inf
    spread = len(roster.layout.present) / roster.config.n
    return min(_LABEL_SECONDS * spread, _LONGEST_LABEL_SECONDS)
