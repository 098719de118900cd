"""What is wrong with the nodes themselves, whatever they hold."""

from collections.abc import Iterable
from datetime import datetime

from coopmsr_s3._catalog.members.attendance import name_nodes, unreachable
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Problem


def inspect_nodes(roster: Roster, among: Iterable[int] | None = None) -> dict[int, NodeFailure]:
    """Warn of nodes that would fail together. Return the faults of those that still answer."""
    conditions = roster.on_each(lambda place: place.node.inspect(), among)
    sharers: dict[str, list[int]] = {}
    for index, condition in sorted(conditions.items()):
        for device in condition.devices:
            sharers.setdefault(device, []).append(index)
    for nodes in sorted({tuple(nodes) for nodes in sharers.values() if len(nodes) > 1}):
        text = f"{name_nodes(nodes)} share a device, so one failure can take them all"
        roster.log.add(Problem("warning", f"{text}. Give each a disk of its own"))
    faults = {index: found.fault for index, found in conditions.items() if found.fault}
    roster.log.extend(unreachable(roster.nodes[index], fault) for index, fault in faults.items())
    return faults


def stored_times(roster: Roster, path: str, among: Iterable[int]) -> dict[int, datetime | None]:
    """Of a label or a note, on each that answers. Another time shows that it was emptied."""

    def ask(node: Place) -> datetime | None:
        return next((found.modified for found in node.list_all(path) if found.path == path), None)

    return roster.on_each(ask, among)
