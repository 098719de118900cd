"""Notes that a node refused a write for lack of room, kept on other nodes.

Commands that write nothing could not tell otherwise. A note counts only while its node lacks
something.
"""

from collections.abc import Collection
from concurrent.futures import wait

from coopmsr_s3._catalog.roster import PATIENCE, Roster
from coopmsr_s3._format.names import FULL_NOTE

_COPIES = 2


def note_full(roster: Roster, full: Collection[int]) -> None:
    """A note that cannot be written is not worth a failure."""
    keepers = [roster.nodes[index] for index in roster.up if index not in full][:_COPIES]
    writes = [node.pool.submit(node.write, f"{FULL_NOTE}{i}") for node in keepers for i in full]
    wait(writes, PATIENCE)


def noted_full(roster: Roster) -> dict[int, list[int]]:
    """For each node that is noted as full, the nodes that hold the note."""
    known = {f"{FULL_NOTE}{node.index}": node.index for node in roster.nodes}
    notes: dict[int, list[int]] = {}
    for keeper, page in roster.on_each(lambda node: node.list_page(FULL_NOTE)).items():
        for path in known.keys() & {listed.path for listed in page.objects}:
            notes.setdefault(known[path], []).append(keeper)
    return notes


def withdraw_note(roster: Roster, index: int, keepers: Collection[int]) -> None:
    nodes = [roster.nodes[keeper] for keeper in keepers]
    wait([node.pool.submit(node.delete, f"{FULL_NOTE}{index}") for node in nodes], PATIENCE)
