"""Makes empty nodes members of the store."""

from collections.abc import Iterable

from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.witnesses import refilling
from coopmsr_s3._errors import ConfigError, NodeRefused
from coopmsr_s3._format.documents import FORMAT, Label, checksum
from coopmsr_s3._format.ids import is_flat
from coopmsr_s3._format.names import LABEL, REFILL_NOTE, TREES, parse_name
from coopmsr_s3._node.node import Node


def label_nodes(
    roster: Roster, among: Iterable[int] | None = None, *, upgrade: bool = False
) -> None:
    """Label empty nodes, and bring older labels to the store's format, or with `upgrade` to the
    newest. This comes before any other write: a label is what keeps a release away from a node
    whose contents it would misjudge.
    """
    k, m, labels = roster.k, roster.config.code.m, roster.labels
    number = FORMAT if upgrade else labels.format
    behind = labels.blank | {
        i for i, found in labels.found.items() if labels.is_behind(found, number)
    }
    behind.intersection_update(roster.up, roster.up if among is None else among)
    if not behind:
        return
    store = labels.store_id or _new_store_id(roster, behind)
    replacements = set(labels.blank) if labels.store_id and m >= k else set()
    upgraded = number >= 3 and (
        labels.allow_flat_names if labels.found else any(roster.on_each(_may_be_older).values())
    )

    def write(node: Node) -> Label:
        if node.index in replacements:
            node.write(REFILL_NOTE)
        label = Label(format=number, store=store, node=node.index, k=k, m=m, upgraded=upgraded)
        node.write(LABEL, label.dump())
        return label

    written = roster.on_each(write, behind.difference(roster.down))
    # Two addresses of one empty bucket show only now, when one label replaces the other.
    for index, found in roster.on_each(read_label, written).items():
        if found is None:
            roster.mark_down(index, NodeRefused("did not keep its label. Check the server"))
        elif (found.node, found.k, found.m) != (index, k, m):
            roster.try_each(lambda node: node.delete(LABEL), labels.blank & written.keys())
            raise ConfigError(
                f"{roster.nodes[index]} is also listed as node {found.node}, under another "
                "address. Give each node a folder, bucket or prefix of its own"
            )
    labels.is_refilling |= dict.fromkeys(replacements & written.keys(), True)
    labels.blank -= written.keys()
    labels.found = labels.found | written


def end_refill(roster: Roster, complete: Iterable[int]) -> None:
    roster.try_each(lambda node: node.delete(REFILL_NOTE), refilling(roster).intersection(complete))


def _new_store_id(roster: Roster, among: Iterable[int]) -> str:
    """Derived, not random, so that writers who race to start one store agree."""
    salts = (salt for _, salt in sorted(roster.on_each(Node.salt, among).items()) if salt)
    locations = "\n".join(node.location for node in roster.config.node)
    return checksum((locations + next(salts, "")).encode())


def _may_be_older(node: Node) -> bool:
    """A store that has lost every label is not a new one."""
    for tree in TREES:
        page = node.list_page(tree)
        names = (parse_name(listed.path) for listed in page.objects)
        if page.next_token or any(name and is_flat(name.id) for name in names):
            return True
    return False
