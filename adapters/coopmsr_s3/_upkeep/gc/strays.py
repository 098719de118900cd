"""Frees what a node holds of a partition that it does not serve."""

import time

from coopmsr_s3._catalog.listings import ListedName
from coopmsr_s3._catalog.scanning import Scanned
from coopmsr_s3._format.layouts import nodes_in
from coopmsr_s3._upkeep.gc.deleting import Deleter

_AT_ONCE = 64


def strays_of(found: Scanned) -> list[ListedName]:
    serving = nodes_in(found.layout.row_of(found.listing.key))
    return [entry for entry in found.by_node if entry.node not in serving]


def free_strays(deleter: Deleter, found: Scanned) -> list[ListedName]:
    """Return those that were freed. In another layout they may be the key's own again."""
    strays, freed = strays_of(found), list[ListedName]()
    if not strays:
        return freed
    everyone = found.roster.all_nodes.everyone(found.layout)
    for first in range(0, len(strays), _AT_ONCE):
        if not (_is_current(found) or _is_current(found)):  # The first may meet the lease's end.
            break
        freed += deleter.delete_from(everyone, strays[first : first + _AT_ONCE])
    return freed


def _is_current(found: Scanned) -> bool:
    asked = time.monotonic()
    found.roster.catch_up()
    return found.roster.all_nodes.lease.was_renewed(found.layout, since=asked)
