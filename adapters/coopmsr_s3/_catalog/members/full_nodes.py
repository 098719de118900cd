"""Notes that a node refused a write for lack of room, kept on other nodes.

Commands that write nothing could not tell otherwise. A note counts only while its node lacks
something.
"""

import math
import time
from collections.abc import Collection, Mapping
from operator import methodcaller

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import NodeFailure, NodeFull
from coopmsr_s3._format.names import FULL_NOTE
from coopmsr_s3._places.places import Place

_COPIES = 2
_RECHECK_SECONDS = 60  # A repair may have withdrawn the note since.


def note_full(roster: Roster, full: Collection[int]) -> None:
    """Some servers allow a name one write a second, so a note that is there is left alone. One
    that cannot be written is not worth a failure.
    """
    now = time.monotonic()
    settled = (roster.nodes[index] for index in full if len(roster.nodes[index].nodes) == 1)
    due = [place.node for place in settled if now >= place.node.full_note_due]
    for node in due:
        node.full_note_due = now + _RECHECK_SECONDS

    def write(keeper: Place) -> None:
        held = {listed.path for listed in keeper.list_page(FULL_NOTE).objects}
        for path in sorted({f"{FULL_NOTE}{node.number}" for node in due} - held):
            keeper.write(path)

    if due:
        roster.try_each(write, [index for index in roster.up if index not in full][:_COPIES])


def noted_full(roster: Roster) -> dict[int, list[int]]:
    """For each node that is noted as full, the nodes that hold the note."""
    known = {f"{FULL_NOTE}{node.number}": node.index for node in roster.nodes}
    notes: dict[int, list[int]] = {}
    for keeper, page in roster.on_each(lambda node: node.list_page(FULL_NOTE)).items():
        for path in known.keys() & {listed.path for listed in page.objects}:
            notes.setdefault(known[path], []).append(keeper)
    return notes


def update_notes(
    roster: StoreRoster,
    notes: Mapping[int, list[int]],
    failures: Mapping[int, NodeFailure],
    completed: Collection[int],
) -> None:
    """After a repair, which has `completed` some nodes and met `failures` on others."""
    note_full(
        roster, {i for i, why in failures.items() if isinstance(why, NodeFull)} - notes.keys()
    )
    for index in notes.keys() & completed:
        roster.nodes[index].node.full_note_due = -math.inf
        roster.try_each(methodcaller("delete", f"{FULL_NOTE}{index}"), notes[index])
