"""init."""

from coopmsr_s3._catalog.members.conditions import inspect_nodes
from coopmsr_s3._catalog.members.labelling import label_nodes
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roll_call import accept, call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import NoSuchBucket
from coopmsr_s3._node.node import Node


def start_store(roster: Roster) -> list[int]:
    """Return the nodes that were created. None is, unless all the others are fit to use."""
    everyone = len(roster.nodes)
    missing = sorted(i for i, is_missing in roster.on_each(_is_missing).items() if is_missing)
    accept(roster, roster.on_each(read_label, set(roster.up) - set(missing)))
    roster.require(everyone, "init")
    for index in missing:  # One at a time: nodes may share a bucket.
        roster.on_each(Node.create_bucket, [index])
    call_roll(roster)
    roster.require(everyone, "init")
    label_nodes(roster)
    roster.require(everyone, "init")
    inspect_nodes(roster)
    return missing


def _is_missing(node: Node) -> bool:
    try:
        read_label(node)
    except NoSuchBucket:
        return True
    return False
