"""Tries another config on the nodes, before an open store takes it."""

from contextlib import closing

from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import has_witnesses
from coopmsr_s3._config import Config
from coopmsr_s3._errors import ConfigError
from coopmsr_s3._layout.wishes import require_every_table
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._reports import ProblemLog


def reconfigure(nodes: Nodes, config: Config) -> None:
    old = nodes.config
    if (config.code.k, config.code.m) != (old.code.k, old.code.m):
        shape = f"{old.code.k}+{old.code.m}"
        raise ConfigError(f"the store is {shape}, and k and m are fixed for its life")
    tables = enumerate(zip(old.node, config.node, strict=False))
    changed = {number for number, (was, now) in tables if not was.reaches_as(now)}
    if len(config.node) != len(old.node) or changed:
        _try_out(nodes, config, changed)
    nodes.reconfigure(config)


def _try_out(nodes: Nodes, config: Config, changed: set[int]) -> None:
    """A node that has yet to join need not exist."""
    with closing(Nodes(config)) as trial:
        trial.lease.adopt(nodes.lease.layout)
        roster = StoreRoster(trial, ProblemLog())
        call_roll(roster, for_reading=not changed)
        require_every_table(config, roster.layout)
        added = roster.gather(roster.start_reads(read_label, roster.waiting), lambda _: True)
        roster.accept(roster.labels.found | dict.fromkeys(roster.labels.blank) | added)
        known = {label.store for node in nodes if (label := node.label)}
        if known and roster.labels.store_id not in (None, *known):
            raise ConfigError("its nodes belong to another store")
        changed = changed.intersection(roster.members)
        if silent := changed & roster.down.keys():
            raise ConfigError(f"cannot use the new {name_nodes(silent)}. {roster.explain_down()}")
        if known and (empty := changed & roster.labels.blank) and not has_witnesses(roster):
            raise ConfigError(f"with {name_nodes(empty)} empty, too few would hold the store")
