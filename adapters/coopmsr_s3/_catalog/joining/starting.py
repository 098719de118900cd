"""init, and what makes a new node fit to join."""

from collections.abc import Collection

from coopmsr_s3._catalog.joining.founding import new_store_id, require_no_other_start
from coopmsr_s3._catalog.joining.labelling import label_nodes, spread_layout, write_labels
from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._catalog.members.conditions import inspect_nodes
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import ConfigError, NoSuchBucket, UnavailableError, Unreadable
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._format.names import LABEL, TREES
from coopmsr_s3._layout.steps import first_layout
from coopmsr_s3._layout.wishes import wished_members
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Problem


def start_store(roster: StoreRoster) -> list[int]:
    """Return the nodes that were created. None is, unless all the others are fit to use."""
    missing = vet_nodes(roster, [*roster.members, *roster.waiting], "init")
    create_nodes(roster, missing)
    if roster.waiting and not roster.labels.store_id:
        _start_pool(roster)
    call_roll(roster, mending=bool(roster.layout.epoch))
    roster.require(len(roster.members), "init")
    members, joining = set(roster.labels.found), set(roster.labels.blank)
    label_nodes(roster)
    if roster.layout.epoch:
        spread_layout(roster, roster.up)
    for index, fault in inspect_nodes(roster).items():
        roster.mark_down(index, fault)
    roster.require(len(roster.members), "init")
    if members and joining:
        text = f"{name_nodes(joining)} joined the store that is on {name_nodes(members)}"
        roster.log.add(Problem("warning", f"{text}. Run `coopmsr repair` to fill what was empty"))
    warn_of_lost_placing(roster)
    if roster.waiting:
        text = f"the store does not use {name_nodes(roster.waiting)} yet. Run `coopmsr rebalance`"
        roster.log.add(Problem("warning", text))
    return missing


def warn_of_lost_placing(roster: StoreRoster) -> None:
    """As in a config that `init` has written again."""
    members, tables = roster.layout.members, roster.config.node
    for key in ("zone", "capacity"):
        known = {i: value for i, member in enumerate(members) if (value := getattr(member, key))}
        if known and not any(getattr(table, key) for table in tables):
            values = ", ".join(f"node {number}: {value!r}" for number, value in known.items())
            text = (
                f"the pool's nodes have a `{key}`, and this config gives none, so its `rebalance` "
                f"spreads the shards without. They were planned with {values}"
            )
            roster.log.add(Problem("warning", text))


def vet_nodes(roster: StoreRoster, numbers: Collection[int], action: str) -> list[int]:
    """Raises unless each is empty or is who the config says. Return those that do not exist."""
    missing = []

    def look(place: Place) -> Label | None:
        try:
            return read_label(place)
        except NoSuchBucket:
            missing.append(place.number)
        except Unreadable:
            if place.number not in roster.waiting:  # No repair would write a newcomer's again.
                raise
        return None

    roster.accept(roster.labels.found | roster.on_each(look, numbers))
    require_no_other_start(roster, roster.labels.blank.difference(missing))
    require_answers(roster, numbers, action)
    return sorted(missing)


def create_nodes(roster: StoreRoster, missing: Collection[int]) -> None:
    for number in missing:  # One at a time: nodes may share a bucket.
        roster.on_each(lambda place: place.node.create_bucket(), [number])


def require_empty(roster: StoreRoster, numbers: Collection[int]) -> None:
    """What a node holds when it joins is taken for strays, and deleted."""

    def holds_names(place: Place) -> bool:
        """With a label, another rebalance has just taken it in."""
        firsts = (next(place.node.list_all(tree), None) for tree in TREES)
        return any(firsts) and not read_label(place)

    answers = roster.on_each(holds_names, numbers)
    if used := [number for number in answers if answers[number]]:
        raise ConfigError(
            f"{name_nodes(used)} must start empty, and found some store's shards or manifests there"
        )


def enlist(roster: StoreRoster, numbers: Collection[int], layout: Layout, action: str) -> None:
    """Label nodes that are about to join a pool."""

    def write(place: Place) -> Label:
        place.write(LABEL, (label := layout.label_of(place.number)).dump())
        return label

    write_labels(roster, write, numbers)
    require_answers(roster, numbers, action)


def require_answers(roster: StoreRoster, numbers: Collection[int], action: str) -> None:
    if not set(numbers).isdisjoint(roster.members):
        roster.require(len(roster.members), action)
    if failed := roster.down.keys() & numbers:
        cause = roster.explain_down()
        raise UnavailableError(f"{action} cannot take in {name_nodes(failed)}. {cause}")


def _start_pool(roster: StoreRoster) -> None:
    """Whoever agrees on its id has the same config, and so plans the same layout."""
    config, numbers = roster.config, [*roster.members, *roster.waiting]
    members = wished_members(config, roster.layout)
    require_empty(roster, numbers)
    store = new_store_id(roster, numbers, quorum=len(numbers))
    layout = first_layout(config.code.k, config.code.m, store, members)
    require_answers(roster, numbers, "init")
    roster.on_each(lambda p: p.write(str(layout.stamp_of(p.number)), layout.dump()), numbers)
    try:
        require_answers(roster, numbers, "init")
        enlist(roster, numbers, layout, "init")
    except ConfigError:
        roster.try_each(lambda p: p.delete(str(layout.stamp_of(p.number))), numbers)
        raise
    roster.all_nodes.lease.adopt(layout)
    roster.catch_up()
