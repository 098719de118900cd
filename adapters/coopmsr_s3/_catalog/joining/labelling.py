"""Makes empty nodes members of the store, and gives them its layout."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from coopmsr_s3._catalog.joining.founding import new_store_id
from coopmsr_s3._catalog.joining.polls import delete_records
from coopmsr_s3._catalog.members.labels import NO_STORE, list_stamps, read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import (
    ConfigError,
    Damaged,
    NodeRefused,
    Retained,
    UnavailableError,
    Unreadable,
)
from coopmsr_s3._format.documents import FORMAT, Label, is_intact
from coopmsr_s3._format.ids import is_flat
from coopmsr_s3._format.layouts import MAX_LAYOUT_SIZE, Layout, Stamp
from coopmsr_s3._format.names import LABEL, REFILL_NOTE, TREES, parse_name
from coopmsr_s3._node.node import Node
from coopmsr_s3._places.places import Place


def label_nodes(
    roster: Roster, among: Iterable[int] | None = None, *, upgrade: bool = False
) -> None:
    """Label empty nodes, and bring older labels to the store's format, or with `upgrade` to the
    newest. This comes before any other write: a label is what keeps a release away from a node
    whose contents it would misjudge.
    """
    k, m, labels, layout = roster.k, roster.config.code.m, roster.labels, roster.layout
    number = FORMAT if upgrade else labels.format
    behind = labels.blank | {
        i for i, found in labels.found.items() if labels.is_behind(found, number)
    }
    behind.intersection_update(roster.up, roster.up if among is None else among)
    if not behind:
        return
    if roster.config.is_a_pool and not labels.store_id:
        raise UnavailableError(f"{NO_STORE}. {roster.explain_down()}".strip(". "))
    store = labels.store_id or new_store_id(roster, roster.members, roster.config.write_quorum)
    replacements = set(labels.blank) if labels.store_id and m >= k else set()
    upgraded = number >= 3 and (
        labels.allow_flat_names if labels.store_id else any(roster.on_each(_may_be_older).values())
    )

    label_of = partial(
        Label, format=number, store=store, k=k, m=m, upgraded=upgraded, pooled=layout.epoch > 0
    )

    def write(place: Place) -> Label:
        for node in place.nodes:
            if place.index in replacements and not (len(place.nodes) > 1 and node.label):
                node.write(REFILL_NOTE)
            if layout.epoch:
                node.write(str(layout.stamp_of(node.number)), layout.dump())
            node.write(LABEL, label_of(node=node.number).dump())
        return label_of(node=place.number)

    written = write_labels(roster, write, behind.difference(roster.down))
    if not labels.store_id:
        _end_the_founding(roster, written)
    labels.is_refilling |= dict.fromkeys(replacements & written.keys(), True)
    labels.blank -= written.keys()
    labels.found = labels.found | written


def write_labels(
    roster: Roster, write: Callable[[Place], Label], indexes: Iterable[int]
) -> dict[int, Label]:
    """Two addresses of one empty bucket show only now, when one label replaces the other."""
    written = roster.on_each(write, indexes)
    for index, found in roster.on_each(_read_back, written).items():
        place, code = roster.nodes[index], roster.config.code
        if found is None:
            roster.mark_down(index, NodeRefused("did not keep its label. Check the server"))
        elif (found.node, found.k, found.m) != (place.number, code.k, code.m):
            new = written.keys() - roster.labels.found.keys()
            roster.try_each(lambda node: node.delete(LABEL), new)
            _end_the_founding(roster, new)
            raise ConfigError(
                f"{place} is also listed as node {found.node}, under another "
                "address. Give each node a folder, bucket or prefix of its own"
            )
    return written


def spread_layout(roster: StoreRoster, among: Iterable[int]) -> set[int]:
    """Return the nodes that have the roster's layout, or a later one. They must be labelled."""
    return set(roster.on_each(partial(_give_layout, roster.layout), among))


def _end_the_founding(roster: Roster, among: Iterable[int]) -> None:
    roster.try_each(lambda place: delete_records(place.node, up_to_epoch=0), among)


def _read_back(place: Place) -> Label | None:
    """A label that was long on its way may have hidden that the store has since become a pool."""
    label = read_label(place, in_full=True, listing=True)
    if label and label.epoch and not label.pooled:
        place.node.write(LABEL, label.model_copy(update={"pooled": True, "format": FORMAT}).dump())
    return label


def _give_layout(layout: Layout, place: Place) -> None:
    node, stamp = place.node, layout.stamp_of(place.number)
    (stamps, others), label = list_stamps(node), node.label
    is_ahead = any(other.epoch > stamp.epoch and other[1:] == stamp[1:] for other in stamps)
    if not (is_ahead or (stamp in stamps and _holds_intact(node, stamp))):
        node.write(str(stamp), layout.dump())
    # A node that was emptied since the roll call must not become a witness.
    if LABEL in others and not (label and label.pooled):
        node.write(LABEL, layout.label_of(node.number).dump())
    with suppress(Retained):
        for other in stamps:
            if other.epoch < stamp.epoch:
                node.delete(str(other))
    delete_records(node, layout.epoch)


def _holds_intact(node: Node, stamp: Stamp) -> bool:
    with suppress(Damaged, Unreadable):
        return is_intact(node.read_document(str(stamp), MAX_LAYOUT_SIZE))
    return False


def _may_be_older(node: Place) -> bool:
    """A store that has lost every label is not a new one."""
    for tree in TREES:
        page = node.list_page(tree)
        names = (parse_name(listed.path) for listed in page.objects)
        if page.next_token or any(name and is_flat(name.id) for name in names):
            return True
    return False
