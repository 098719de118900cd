"""Whether what the nodes do not show is not there.

A witness is a node whose silence about a key means something. An empty node is none, unless it
holds some version of that key. Nor is one that is being refilled, while enough others are silent to
hold a whole object. A place whose node was dropped is none until it has been rebuilt.
"""

from collections.abc import Collection

from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.names import REFILL_NOTE


def has_witnesses(
    roster: Roster, holders: Collection[int] = (), answered: Collection[int] | None = None
) -> bool:
    """`answered` is for a listing that is older than the roster, to which nodes come back.

    Of a whole store, it tells whether each partition has them.
    """
    if isinstance(roster, StoreRoster) and roster.layout.epoch:
        return not short_of_witnesses(roster)

    def heard() -> set[int]:
        return {index for index in roster.up if answered is None or index in answered}

    n, ignorant = roster.config.n, set(roster.labels.blank)
    if n - len(heard()) >= roster.k:
        ignorant |= refilling(roster)
    count = len(heard() - ignorant.difference(holders) - _lost(roster))
    return count >= roster.k or (len(heard()) == n and count > roster.config.may_miss_a_write)


def require_witnesses(roster: Roster, action: str, holders: Collection[int] = ()) -> None:
    if isinstance(roster, StoreRoster) and roster.layout.epoch:
        if not (weakest := short_of_witnesses(roster)):
            return
        roster = weakest
    roster.require(roster.k, action)
    if not (has_witnesses(roster, holders) or roster.labels.are_all_blank):
        raise UnavailableError(f"{action} {explain_few_witnesses(roster)}")


def explain_few_witnesses(roster: Roster) -> str:
    if isinstance(roster, StoreRoster) and roster.layout.epoch:
        roster = short_of_witnesses(roster) or roster
    if not (roster.labels.store_id or roster.down):
        return f"finds that {NO_STORE}"
    empty = (roster.labels.blank | refilling(roster) | _lost(roster)).difference(roster.down)
    command = "rebalance" if _lost(roster) else "repair"
    advice = roster.explain_down() or f"Check the config, then run `coopmsr {command}`"
    found = f", having found {roster.name(empty)} empty" if empty else ""
    return f"cannot tell what the store holds{found}. {advice}"


def short_of_witnesses(roster: StoreRoster) -> Roster | None:
    """A partition that is. A scan asks for each key, so this is remembered while nodes stay so."""
    layout, doubtful = roster.layout, roster.labels.blank.union(roster.down)
    if len(doubtful) + layout.most_lost < min(roster.k, roster.config.code.m + 1):
        return None
    state = layout.epoch, frozenset(roster.down), frozenset(roster.labels.blank)
    if state not in roster.weakest:
        if len(roster.down) >= roster.k:
            refilling(roster)  # Asked once, for all the partitions.
        parts = roster.partitions(touching=doubtful)
        roster.weakest = {state: next((part for part in parts if not has_witnesses(part)), None)}
    return roster.weakest.get(state)


def _lost(roster: Roster) -> frozenset[int]:
    return roster.nodes.lost


def refilling(roster: Roster) -> set[int]:
    if roster.config.code.m < roster.k:  # Too few can be silent for that to matter.
        return set()
    known = roster.labels.is_refilling
    unasked = [index for index in roster.up if index not in known]
    known |= roster.on_each(lambda node: bool(node.list_page(REFILL_NOTE).objects), unasked)
    return {index for index, is_refilling in known.copy().items() if is_refilling}
