"""init."""

from coopmsr_s3._catalog.members.conditions import inspect_nodes
from coopmsr_s3._catalog.members.labelling import label_nodes
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roll_call import accept, call_roll
from coopmsr_s3._catalog.members.roster import Roster, name_nodes
from coopmsr_s3._errors import NoSuchBucket
from coopmsr_s3._node.node import Node
from coopmsr_s3._reports import Problem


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
    members, joining = set(roster.labels.found), set(roster.labels.blank)
    label_nodes(roster)
    for index, fault in inspect_nodes(roster).items():
        roster.mark_down(index, fault)
    roster.require(everyone, "init")
    if members and joining:
        text = f"{name_nodes(joining)} joined the store that is on {name_nodes(members)}"
        roster.log.add(Problem("warning", f"{text}. Run `coopmsr repair` to fill what was empty"))
    return missing


def _is_missing(node: Node) -> bool:
    try:
        read_label(node)
    except NoSuchBucket:
        return True
    return False
