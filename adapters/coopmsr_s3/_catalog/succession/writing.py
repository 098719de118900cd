"""One conditional write, from its first listing to its answer."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.agreement import Contended, agree, open_ballot
from coopmsr_s3._catalog.joining.labelling import label_nodes
from coopmsr_s3._catalog.listings import COMMITS, look_up
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.witnesses import require_witnesses
from coopmsr_s3._catalog.succession.base import ACTION, complete, find_base
from coopmsr_s3._catalog.succession.condition import Condition
from coopmsr_s3._catalog.succession.question import Overtaken, WhatFollows
from coopmsr_s3._errors import ConditionError, UnavailableError
from coopmsr_s3._format.ids import Ballot, Version
from coopmsr_s3._format.manifests import Manifest, Offer
from coopmsr_s3._format.names import Kind

M = TypeVar("M", bound=Manifest | None)

_MOST_BASES = 8


def write_if(
    roster: Roster,
    key: str,
    condition: Condition,
    prepare: Callable[[commits.Write], M],
    can_repeat: Callable[[], bool] = lambda: True,
) -> M:
    """`prepare` leaves the write's traces, and returns its manifest, or None for a deletion. If
    another write comes first and the condition still holds, it is called again.
    """
    if condition.etag and roster.labels.are_all_blank:
        raise UnavailableError(f"cannot find {key!r}, as {NO_STORE}")
    require_witnesses(roster, ACTION)
    label_nodes(roster, upgrade=True)
    with suppress(Contended):
        for attempt in range(_MOST_BASES):
            base = find_base(roster, key, condition)
            if attempt and not can_repeat():
                break
            version = Version.successor(base.next_slot)
            with suppress(Overtaken), commits.Write(roster, key, version) as write:
                question = WhatFollows(roster, base.listing, write)
                ballot = open_ballot(question, question.ballots())
                manifest = prepare(write)
                own = Offer(key=key, version=version, follows=question.base, manifest=manifest)
                _contend(roster, question, ballot, write, own)
                return manifest
    raise ConditionError(f"other writes of {key!r} got in the way. Try again", "conflict")


def _contend(
    roster: Roster, question: WhatFollows, ballot: Ballot, write: commits.Write, own: Offer
) -> None:
    """Raises Overtaken or Contended only if the write can never count."""
    try:
        has_won = _wins(roster, question, ballot, own)
        if not has_won and (not question.offered or _has_lost_for_good(roster, question, own)):
            write.is_on_offer = False
            question.remove_records()
    except (Contended, UnavailableError):
        _require_known(roster, own, write)
        raise
    if not has_won:
        _require_known(roster, own, write)
        raise Overtaken
    write.commit(own.manifest)
    question.remove_records()


def _wins(roster: Roster, question: WhatFollows, ballot: Ballot, own: Offer) -> bool:
    """Also if a rival has committed it for us."""
    with suppress(Overtaken):
        chosen = agree(question, ballot, own)
        if chosen.version == own.version:
            return True
        _commit_for_a_rival(roster, chosen)
        question.look()
    listing = question.listing
    return bool(listing.of(own.version, *COMMITS)) and not listing.is_void(own.version)


def _commit_for_a_rival(roster: Roster, chosen: Offer) -> None:
    """Its writer may be dead."""
    commit = commits.commit_of(chosen.key, Version(chosen.version), chosen.manifest)
    commits.write_to_quorum(roster, *commit, ACTION)


def _has_lost_for_good(roster: Roster, question: WhatFollows, own: Offer) -> bool:
    """Whether another write has followed the base, and can no longer be cancelled. Any other
    commit proves nothing: ours may have counted before it, and have been collected since.
    """
    slot = Version(own.version).slot
    for copies in question.listing.commits:
        version = Version(copies[0].name.id)
        is_rival = version in question.offered or (version.is_successor and version.slot == slot)
        if is_rival and complete(roster, copies):
            listing = look_up(roster, own.key)
            commits.require_quorum(roster, ACTION)
            is_marked = listing.of(version, Kind.SUSPECT) or listing.is_void(version)
            return not (is_marked or listing.is_void(own.version))
    return False


def _require_known(roster: Roster, own: Offer, write: commits.Write) -> None:
    if write.is_on_offer:
        cause = roster.explain_down() or "Another write or gc came in between."
        raise UnavailableError(
            f"the change to {own.key!r} may or may not take effect. Run the command again. If "
            f"that is refused, read the key to see whose change it was. {cause}"
        ) from None
