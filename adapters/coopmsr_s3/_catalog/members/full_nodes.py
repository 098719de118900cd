"""Notes that a node refused a write for lack of room, kept on other nodes.

Commands that write nothing could not tell otherwise. A note counts only while its node lacks
something.
"""

from collections.abc import Collection

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.names import FULL_NOTE
from coopmsr_s3._node.node import Node

_COPIES = 2


def note_full(roster: Roster, full: Collection[int]) -> None:
    """A note that cannot be written is not worth a failure."""

    def write(node: Node) -> None:
        for index in full:
            node.write(f"{FULL_NOTE}{index}")

    roster.try_each(write, [index for index in roster.up if index not in full][:_COPIES])


def noted_full(roster: Roster) -> dict[int, list[int]]:
    """For each node that is noted as full, the nodes that hold the note."""
    known = {f"{FULL_NOTE}{node.index}": node.index for node in roster.nodes}
    notes: dict[int, list[int]] = {}
    for keeper, page in roster.on_each(lambda node: node.list_page(FULL_NOTE)).items():
        for path in known.keys() & {listed.path for listed in page.objects}:
            notes.setdefault(known[path], []).append(keeper)
    return notes


def withdraw_note(roster: Roster, index: int, keepers: Collection[int]) -> None:
    roster.try_each(lambda node: node.delete(f"{FULL_NOTE}{index}"), keepers)
