"""Whether what the nodes do not show is not there.

A witness is a node whose silence about a key means something. An empty node is none, unless it
holds some version of that key. Nor is one that is being refilled, while enough others are silent to
hold a whole object.
"""

from collections.abc import Collection

from coopmsr_s3._catalog.members.roster import Roster, name_nodes
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.names import REFILL_NOTE


def has_witnesses(
    roster: Roster, holders: Collection[int] = (), answered: Collection[int] | None = None
) -> bool:
    """`answered` is for a listing that is older than the roster, to which nodes come back."""

    def heard() -> set[int]:
        return {index for index in roster.up if answered is None or index in answered}

    n, ignorant = len(roster.nodes), set(roster.labels.blank)
    if n - len(heard()) >= roster.k:
        ignorant |= refilling(roster)
    count = len(heard() - ignorant.difference(holders))
    return count >= roster.k or (len(heard()) == n and count > roster.config.may_miss_a_write)


def require_witnesses(roster: Roster, action: str, holders: Collection[int] = ()) -> None:
    roster.require(roster.k, action)
    if not (has_witnesses(roster, holders) or roster.labels.are_all_blank):
        raise UnavailableError(f"{action} {explain_few_witnesses(roster)}")


def explain_few_witnesses(roster: Roster) -> str:
    empty = name_nodes(roster.labels.blank | refilling(roster))
    advice = roster.explain_down() or "Check the config, then run `coopmsr repair`"
    return f"cannot tell what the store holds, having found {empty} empty. {advice}"


def refilling(roster: Roster) -> set[int]:
    if roster.config.code.m < roster.k:  # Too few can be silent for that to matter.
        return set()
    known = roster.labels.is_refilling
    unasked = [index for index in roster.up if index not in known]
    known |= roster.on_each(lambda node: bool(node.list_page(REFILL_NOTE).objects), unasked)
    return {index for index, is_refilling in known.copy().items() if is_refilling}
