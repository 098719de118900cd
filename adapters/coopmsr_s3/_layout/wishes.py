"""The members that a config and a command ask for. What cannot be is refused with its cause."""

from collections.abc import Collection

from coopmsr_s3._config import Config, LeftTable
from coopmsr_s3._errors import ArgumentError, ConfigError
from coopmsr_s3._format.layouts import Layout, Member


def require_every_table(config: Config, layout: Layout) -> None:
    if len(config.node) < len(layout.members):
        raise ConfigError(
            f"the store has had {len(layout.members)} nodes, and this config lists "
            f"{len(config.node)}. Add the rest. One that has left keeps a table, with `left = true`"
        )


def wished_members(
    config: Config, layout: Layout, drain: Collection[int] = (), drop: Collection[int] = ()
) -> list[Member]:
    require_every_table(config, layout)
    for number in sorted({*drain, *drop}):
        if number not in range(len(layout.members)):
            nodes = f"Its nodes are 0 to {len(layout.members) - 1}"
            raise ArgumentError(f"node {number} is not in the store. {nodes}")
        if number in drain and number in drop:
            raise ArgumentError(f"node {number} cannot be both drained and dropped")
    members = [_member(config, layout, number, drain, drop) for number in range(len(config.node))]
    serving = {number: m for number, m in enumerate(members) if m.role == "serving"}
    if len(serving) < config.n:
        raise ArgumentError(
            f"that would leave {len(serving)} nodes, and {config.code.k}+{config.code.m} needs "
            f"{config.n}. Add a [[node]] table at the end of the config first"
        )
    unweighted = [number for number, member in serving.items() if not member.capacity]
    if 0 < len(unweighted) < len(serving):
        raise ConfigError(
            f"node {unweighted[0]} has no capacity, and others have. Give one to each, or to none"
        )
    return members


def _member(
    config: Config, layout: Layout, number: int, drain: Collection[int], drop: Collection[int]
) -> Member:
    table = config.node[number]
    role = layout.members[number].role if number < len(layout.members) else None
    if role == "left" or number in drop or (isinstance(table, LeftTable) and not role):
        return Member(role="left")
    if isinstance(table, LeftTable):
        raise ConfigError(
            f"node {number} has left by the config, and still has places. Put its table back, or "
            f"give it up with --drop {number}"
        )
    if role == "draining" or number in drain:
        return Member(role="draining", zone=table.zone)
    return Member(capacity=table.capacity, zone=table.zone)
