"""Has the nodes whose index is damaged make a new one."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial

from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import Damaged, IndexDamaged, NodeFailure, NodeRefused
from coopmsr_s3._format.documents import Label
from coopmsr_s3._node.bucket import Condition
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Problem


class Mender:
    """For all the rounds of one repair. A mended node is a replacement, which has kept what could
    be saved.
    """

    def __init__(self) -> None:
        self.due: set[int] = set()
        """The nodes that were found damaged, and have had no attempt."""
        self.forgetful: set[int] = set()
        """Once any has lost names: those that have, and those that were empty."""
        self._tried: set[int] = set()

    def note(self, faults: dict[int, NodeFailure], among: Collection[int]) -> None:
        damaged = {index for index, why in faults.items() if isinstance(why, IndexDamaged)}
        self.due |= damaged.intersection(among) - self._tried

    def mend(self, roster: StoreRoster, among: Collection[int]) -> None:
        conditions = roster.on_each(_inspect, {*among} & {*roster.up})
        for index, look in roster.start_each(_inspect, {*among} & {*roster.waiting}).items():
            if not look.exception():  # One that has yet to join need not exist.
                conditions[index] = look.result()
        self.note({i: found.fault for i, found in conditions.items() if found.fault}, among)
        due, self.due = self.due, set()
        self._tried |= due
        if due and _can_be_labelled_again(roster, due):
            started = roster.start_each(lambda at: at.node.mend(partial(_vet, roster, at)), due)
            for index, mending in sorted(started.items()):
                node = roster.nodes[index]
                try:
                    if mending.result():
                        self.forgetful |= roster.labels.blank | {index}
                except NodeFailure as failure:  # It may still serve reads.
                    roster.log.add(unreachable(node, failure))
                else:
                    text = f"{node} had a damaged index, and now has a new one. Check its disk"
                    roster.log.add(Problem("warning", text, nodes=(index,)))


def _inspect(place: Place) -> Condition:
    return place.node.inspect()


def _can_be_labelled_again(roster: Roster, due: set[int]) -> bool:
    """Not while k nodes are silent. Raises if a label shows a node to be another store's."""
    reads = roster.start_each(read_label).items()
    labels = {
        i: read.result() for i, read in reads if not isinstance(read.exception(), NodeFailure)
    }
    roster.accept(labels)
    return len(set(roster.members).difference(due, labels)) < roster.k


def _vet(roster: Roster, node: Place, content: bytes) -> None:
    with suppress(Damaged):
        if fault := roster.labels.fault_of(node.index, Label.load(content)):
            raise NodeRefused(f"has a damaged index, and {fault}. Check the mounts and the config")
