"""Deletes what a plan names, in an order that a rerun can finish."""

import threading

from coopmsr_s3._catalog.listings import TRACES, ListedName, look_up, require_at_rest
from coopmsr_s3._catalog.members.attendance import name_nodes, unreachable
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import NodeFailure, Retained, UnavailableError
from coopmsr_s3._format.names import MANIFESTS, UPLOADS, Name
from coopmsr_s3._node.bucket import Leftovers
from coopmsr_s3._places.places import Places
from coopmsr_s3._reports import Problem, ProblemLog


class Deleter:
    """A node that will not delete holds up no other."""

    def __init__(self, log: ProblemLog, *, dry_run: bool = False) -> None:
        self._log = log
        self._dry_run = dry_run
        self._failures: dict[tuple[int, Name | None], NodeFailure] = {}
        self._freed = 0
        self._counting = threading.Lock()

    def delete(self, roster: Roster, entries: list[ListedName]) -> list[ListedName]:
        """Of the roster's key. Raises BeingMoved if that is so by now."""
        if entries:
            roster.catch_up()
            require_at_rest(roster)
        return self.delete_from(roster.nodes, entries)

    def delete_from(self, places: Places, entries: list[ListedName]) -> list[ListedName]:
        """Return those whose space was freed. Shards go first: while their manifest or mark
        remains, a rerun knows what they were.
        """
        if self._dry_run:
            return entries
        traces = [entry for entry in entries if entry.name.kind in TRACES]
        records = [entry for entry in entries if entry.name.kind not in TRACES]
        return self._delete_at_once(places, traces) + self._delete_at_once(places, records)

    def unlist(self, roster: Roster, entries: list[ListedName]) -> list[ListedName]:
        """Delete commits or records of one key, and return those that are no longer listed. Where
        a node keeps the bytes, only a listing can tell.
        """
        if len(self.delete(roster, entries)) == len(entries):
            return entries
        listing = look_up(roster, entries[0].name.key, (MANIFESTS, UPLOADS))
        listed = {(entry.name, entry.node) for entry in listing.entries}
        return [e for e in entries if e.node in listing.answered and (e.name, e.node) not in listed]

    def free_leftovers(self, roster: Roster) -> Leftovers:
        """Of crashes, on every node. No listing shows them."""
        found = []
        started = roster.start_each(lambda at: at.node.free_leftovers(dry_run=self._dry_run))
        for index, freeing in started.items():
            try:
                found.append(freeing.result())
            except NodeFailure as failure:
                self._failures[index, None] = failure.copy()
                roster.log.add(unreachable(roster.nodes[index], failure))
        total = Leftovers(sum(f.files for f in found), sum(f.size for f in found))
        self._freed += total.size
        return total

    def require_success(self, action: str) -> None:
        if self._failures:
            by_node = {index: failure for (index, _), failure in self._failures.items()}
            index, failure = min(by_node.items())
            raise UnavailableError(
                f"{action} freed {self._freed:,} bytes, and could not finish on "
                f"{name_nodes(by_node)}. Node {index} {failure}"
            )

    def _delete_at_once(self, places: Places, entries: list[ListedName]) -> list[ListedName]:
        log, freed = self._log, []
        nodes = [places[entry.node] for entry in entries]
        deletions = [n.pool.submit(n.delete, e.name) for n, e in zip(nodes, entries, strict=True)]
        for entry, node, deletion in zip(entries, nodes, deletions, strict=True):
            try:
                deletion.result()
                freed.append(entry)
                with self._counting:
                    self._freed += entry.listed.size
                self._failures.pop((node.number, entry.name), None)
            except Retained as why:
                log.add(Problem("warning", f"{node} {why}", nodes=(node.number,)))
            except NodeFailure as failure:
                self._failures[node.number, entry.name] = failure.copy()
                log.add(unreachable(node, failure))
        return freed
