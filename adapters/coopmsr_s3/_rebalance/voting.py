"""The agreement on which layout follows the present one."""

from contextlib import suppress

from coopmsr_s3._catalog.agreement import Contended, agree, open_ballot
from coopmsr_s3._catalog.joining.polls import Poll
from coopmsr_s3._catalog.members.following import search_for_layout
from coopmsr_s3._catalog.members.labels import list_stamps
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import Damaged, NodeFailure, UnavailableError
from coopmsr_s3._format.ids import Ballot
from coopmsr_s3._format.layouts import MAX_LAYOUT_SIZE, BallotRecord, Layout, nodes_in
from coopmsr_s3._places.places import Place


class Outdated(Exception):
    """Another rebalance has brought in a later layout."""


class Vote(Poll):
    """A `Question`. Over (N + m) / 2 of the N nodes take part, so any two votes share over m."""

    def __init__(self, roster: StoreRoster) -> None:
        super().__init__(roster, roster.layout.epoch + 1, roster.members)
        self._layout = roster.layout

    def decide(self, own: Layout) -> Layout:
        try:
            return agree(self, open_ballot(self, self.look()), own)
        except Contended:
            raise UnavailableError(
                "could not agree on the next layout. Another rebalance kept getting in the way, "
                "or no copy of its offer can be read. Run the command again"
            ) from None

    def offer(self, ballot: Ballot, value: Layout) -> None:
        self._write(BallotRecord(self._epoch, ballot, is_an_offer=True), value.dump())

    def last_offer(self, otherwise: Layout) -> Layout | None:
        if not (highest := self._highest_offer()):
            return otherwise
        for number in self._holders[highest]:
            with suppress(Damaged, NodeFailure):
                node = self._roster.nodes[number]
                layout = Layout.load(node.read_document(str(highest), MAX_LAYOUT_SIZE))
                if (layout.epoch, layout.store) == (self._epoch, otherwise.store):
                    return layout
        # One that is on too few nodes was not chosen, and the nodes that lack it will do.
        if len(self._roster.up) - len(self._holders[highest]) >= self._quorum:
            for number in self._holders[highest]:
                self._roster.mark_down(number, NodeFailure("cannot give its offer of a layout"))
        return None

    @property
    def _quorum(self) -> int:
        return (len(self._layout.present) + self._layout.m) // 2 + 1

    def _has_the_outcome(self, place: Place) -> bool:
        store, stamps = self._roster.labels.store_id, list_stamps(place.node)[0]
        return any(stamp.epoch >= self._epoch and stamp.store == store for stamp in stamps)

    def _require_no_outcome(self, *, is_shown: bool) -> None:
        nodes = self._roster.all_nodes
        if is_shown:
            search_for_layout(nodes, everywhere=True)
        if nodes.lease.layout.epoch >= self._epoch:
            raise Outdated

    def _require_quorum(self, count: int) -> None:
        if count < self._quorum:
            raise UnavailableError(
                f"a new layout needs {self._quorum} of the {len(self._layout.present)} nodes, and "
                f"has {count}. {self._roster.explain_down()} If too many are lost, replace "
                "some with empty nodes, run `coopmsr repair`, and --drain those"
            )


def pending_offer(roster: StoreRoster, otherwise: Layout) -> Layout | None:
    """None if there is one, and it cannot be read."""
    vote = Vote(roster)
    vote.look()
    return vote.last_offer(otherwise)


def drops_of(offer: Layout, layout: Layout) -> set[int]:
    return set().union(*map(nodes_in, layout.rows)).intersection(layout.present) - {*offer.present}


def ends_a_move(offer: Layout, layout: Layout) -> bool:
    return any(slot not in offer.moving for slot in layout.moving)
