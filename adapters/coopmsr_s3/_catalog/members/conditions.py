"""What is wrong with the nodes themselves, whatever they hold."""

from collections.abc import Collection

from coopmsr_s3._catalog.members.roster import Roster, name_nodes, unreachable
from coopmsr_s3._errors import IndexDamaged, NodeFailure
from coopmsr_s3._node.node import Node
from coopmsr_s3._reports import Problem


def inspect_nodes(roster: Roster) -> dict[int, NodeFailure]:
    """Warn of nodes that would fail together. Return the faults of those that still answer."""
    conditions = roster.on_each(Node.inspect)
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


def mend_nodes(roster: Roster, among: Collection[int]) -> set[int]:
    """Mend the indexes that are known to be damaged, and return the nodes that had one. A mended
    node is a replacement, which has kept what could be saved.
    """
    conditions = roster.on_each(Node.inspect, among)
    damaged = {i for i, found in conditions.items() if isinstance(found.fault, IndexDamaged)}
    for index, mending in roster.start_each(Node.mend, sorted(damaged)).items():
        node = roster.nodes[index]
        try:
            mending.result()
        except NodeFailure as failure:  # It may still serve reads.
            roster.log.add(unreachable(node, failure))
        else:
            text = f"{node} had a damaged index, and now has a new one. Check its disk"
            roster.log.add(Problem("warning", text, nodes=(index,)))
    return damaged
