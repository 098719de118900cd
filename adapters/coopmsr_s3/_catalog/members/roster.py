"""The places of one key as one operation sees them: who each is, and in which layout."""

from collections.abc import Callable, Mapping
from concurrent.futures import wait
from typing import TypeVar

from coopmsr_s3._catalog.members.attendance import PATIENCE, Attendance
from coopmsr_s3._catalog.members.following import Inquiry, search_for_layout
from coopmsr_s3._catalog.members.labels import Labels, read_label
from coopmsr_s3._catalog.members.lineage import require_own_history, require_own_store
from coopmsr_s3._catalog.members.readmission import Readmission
from coopmsr_s3._errors import NodeFailure, NodeRefused, UnavailableError
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._format.names import Name
from coopmsr_s3._places.clocks import Stopwatch
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._places.places import Places
from coopmsr_s3._reports import ProblemLog

R = TypeVar("R")


class Roster(Attendance):
    """Each place is under its index. One that fails is down until it is readmitted.

    `remembering` is for many operations in a row, which then share what was just learnt.
    """

    layout: Layout
    labels: Labels

    def __init__(
        self, nodes: Nodes, log: ProblemLog, key: str, *, remembering: bool = False
    ) -> None:
        if nodes.config.is_a_pool and not nodes.lease.was_ever_held:
            search_for_layout(nodes)
        self._begin(nodes, log, key, nodes.lease.layout)
        self.is_remembering, self._age = remembering, Stopwatch(self.nodes)
        self.start_afresh()

    def _begin(self, nodes: Nodes, log: ProblemLog, key: str, layout: Layout) -> None:
        Attendance.__init__(self, log)
        self.all_nodes = nodes
        self.config = nodes.config
        self.k = nodes.config.code.k
        self.key = key
        self.waits_for_all = False
        """As a writer or a job does. A reader waits only a moment for those it can do without."""
        self._dropped_for_good: set[int] = set()
        """The nodes that may have missed a write which will not be sent again."""
        self._seat(layout)

    def start_afresh(self) -> None:
        nodes = [node for index in self.members for node in self.nodes[index].nodes]
        probes = self.all_nodes.start_afresh(nodes, remembering=self.is_remembering)
        if probes and not self.is_remembering:  # Upkeep must not miss a node that is back.
            wait(probes, PATIENCE)

    def accept(self, answers: Mapping[int, Label | None]) -> None:
        """Refuses nodes that are not where they belong."""
        nodes, labels = self.all_nodes, self.labels.of(answers)
        if (faults := labels.faults()) and nodes.config.is_a_pool:
            search_for_layout(nodes, everywhere=True)
            if nodes.lease.layout.epoch > self.layout.epoch:  # They may have left, for other work.
                for index, fault in faults.items():
                    self.mark_down(index, NodeRefused(fault))
                labels = labels.of({i: label for i, label in answers.items() if i not in faults})
        self.labels = labels
        labels.require_no_faults(nodes)
        require_own_store(nodes, labels)
        require_own_history(nodes, labels)

    def has_labels_enough(self, labels: Mapping[int, Label | None]) -> bool:
        """For the rest to be worth only a short wait."""
        return sum(map(bool, labels.values())) >= self.config.write_quorum

    def mark_down(self, index: int, failure: NodeFailure) -> None:
        self._readmission.postpone(index)
        super().mark_down(index, failure)

    def readmit(self, *, waiting: bool = False) -> bool:
        """Return whether any node has come back. A long operation calls this now and then."""
        before = len(self.down)
        for index, label in self._readmission.answers(self.down, PATIENCE * waiting):
            if self.labels.admits(index, label):
                del self.down[index]
        return len(self.down) < before

    def require(self, count: int, action: str) -> None:
        if len(self.up) < count:
            raise UnavailableError(
                f"{action} needs {count} of {self.describe()}, and has {len(self.up)}. "
                + self.explain_down()
            )

    def describe(self) -> str:
        whose = "the key's" if self.layout.epoch and self.key else "the"
        return f"{whose} {len(self.members)} nodes"

    def catch_up(self) -> bool:
        """Return whether the layout has changed. If not, what was done so far was done in time: a
        listing has missed nothing, and whoever moves a place will find each write.
        """
        lease, epoch = self.all_nodes.lease, self.layout.epoch
        while not lease.holds(self.layout):
            failures = {} if lease.layout.epoch > self.layout.epoch else self._renew_lease()
            if lease.layout.epoch <= self.layout.epoch:
                for index, failure in failures.items():
                    self.mark_down(index, failure)
                break
            self._follow(lease.layout)
        self._dropped_for_good |= self.dropped
        return self.layout.epoch != epoch

    def has_passed(self, epoch: int) -> bool:
        """Whether the store has a later layout. This does not follow it."""
        lease = self.all_nodes.lease
        if lease.layout.epoch <= epoch and not lease.holds(self.layout):
            self._renew_lease()
        return lease.layout.epoch > epoch

    def in_time(self, start: Callable[[], Callable[[], R]]) -> Callable[[], R]:
        """Start a step, and return a function that waits for it. If the layout changes meanwhile,
        that takes the step again, on the new places.
        """
        epoch, first = self.layout.epoch, start()

        def finish() -> R:
            begun_in, result = epoch, first()
            while self.catch_up() or self.layout.epoch != begun_in:
                begun_in, result = self.layout.epoch, start()()
            return result

        return finish

    def write_each(self, name: Name, contents: Mapping[int, bytes | memoryview]) -> bool:
        """Return whether all the nodes that took it said so themselves."""
        return self.start_writes(name, contents)()

    def start_writes(
        self, name: Name, contents: Mapping[int, bytes | memoryview]
    ) -> Callable[[], bool]:
        """Return a function that waits for them, and returns as `write_each` does."""
        self.note_writing()
        return self.in_time(lambda: self._start_writes(name, contents))

    def note_writing(self) -> None:
        self._dropped_for_good |= self.dropped

    def write_to_all(self, name: Name, content: bytes = b"") -> bool:
        return self.write_each(name, dict.fromkeys(self.up, content))

    def _places_in(self, layout: Layout) -> Places:
        return self.all_nodes.places(layout.row_of(self.key))

    def _seat(self, layout: Layout) -> None:
        self.layout, self.nodes = layout, self._places_in(layout)
        self.labels = Labels(self.config, layout, self.nodes)
        self._readmission = Readmission(self.nodes)

    def _renew_lease(self) -> dict[int, NodeFailure]:
        return Inquiry(self.all_nodes, self.labels, self.up, self._age).renew_lease()

    def _follow(self, layout: Layout) -> None:
        """What a node did says nothing of the one that has taken its place."""
        before, self.config = self.nodes.row, self.all_nodes.config
        self._seat(layout)
        same = {i for i in self.members if before[i : i + 1] == (self.nodes.row[i],)}
        self.down = {index: failure for index, failure in self.down.copy().items() if index in same}
        self.dropped &= same | self._dropped_for_good
        for index in self.down:
            self._readmission.postpone(index)
        self._age = Stopwatch(self.nodes)
        enough = None if self.waits_for_all else self.has_labels_enough
        self.accept(self.gather(self.start_reads(read_label), enough))
        for index in self.labels.blank - same if self.key else ():
            self.mark_down(index, NodeRefused("has no label. Run `coopmsr repair`"))
