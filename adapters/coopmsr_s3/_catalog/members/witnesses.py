"""Whether what the nodes do not show is not there.

A witness is a node whose silence about a key means something. An empty node is none, unless it
holds some version of that key. Nor is one that is being refilled, while enough others are silent to
hold a whole object.
"""

from collections.abc import Collection

from coopmsr_s3._catalog.members.roster import Roster, name_nodes
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.names import REFILL_NOTE


def has_witnesses(roster: Roster, holders: Collection[int] = ()) -> bool:
    blank = roster.labels.blank
    ignorant = blank | refilling(roster) if len(roster.down) >= roster.k else blank
    count = len(set(roster.up) - ignorant.difference(holders))
    return count >= roster.k or (not roster.down and count > roster.config.may_miss_a_write)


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
    if roster.labels.refilling is None:
        pages = roster.on_each(lambda node: node.list_page(REFILL_NOTE))
        roster.labels.refilling = {index for index, page in pages.items() if page.objects}
    return roster.labels.refilling
