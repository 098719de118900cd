"""Deletes what a plan names, in an order that a rerun can finish."""

import threading

from coopmsr_s3._catalog.listings import TRACES, ListedName
from coopmsr_s3._catalog.members.roster import Roster, name_nodes, unreachable
from coopmsr_s3._errors import Hidden, NodeFailure, Retained, UnavailableError
from coopmsr_s3._format.names import Name
from coopmsr_s3._reports import Problem


class Deleter:
    """A node that will not delete holds up no other."""

    def __init__(self, roster: Roster, *, dry_run: bool = False) -> None:
        self._roster = roster
        self._dry_run = dry_run
        self._failures: dict[tuple[int, Name], NodeFailure] = {}
        self._freed = 0
        self._counting = threading.Lock()

    def delete(self, entries: list[ListedName]) -> list[ListedName]:
        """Return those whose space was freed. Shards go first: while their manifest or mark
        remains, a rerun knows what they were.
        """
        if self._dry_run:
            return entries
        traces = [entry for entry in entries if entry.name.kind in TRACES]
        records = [entry for entry in entries if entry.name.kind not in TRACES]
        return self._delete_at_once(traces) + self._delete_at_once(records)

    def unlist(self, entries: list[ListedName]) -> list[ListedName]:
        """Delete, and return those that are no longer listed, even if a node keeps their bytes."""
        return self._delete_at_once(entries, hiding_will_do=True)

    def require_success(self, action: str) -> None:
        if self._failures:
            by_node = {index: failure for (index, _), failure in self._failures.items()}
            index, failure = min(by_node.items())
            raise UnavailableError(
                f"{action} freed {self._freed:,} bytes, and could not finish on "
                f"{name_nodes(by_node)}. Node {index} {failure}"
            )

    def _delete_at_once(
        self, entries: list[ListedName], *, hiding_will_do: bool = False
    ) -> list[ListedName]:
        log, gone = self._roster.log, []
        nodes = [self._roster.nodes[entry.node] for entry in entries]
        deletions = [n.pool.submit(n.delete, e.name) for n, e in zip(nodes, entries, strict=True)]
        for entry, node, deletion in zip(entries, nodes, deletions, strict=True):
            try:
                deletion.result()
                gone.append(entry)
                with self._counting:
                    self._freed += entry.listed.size
                self._failures.pop((node.index, entry.name), None)
            except Retained as why:
                log.add(Problem("warning", f"{node} {why}", nodes=(node.index,)))
                if hiding_will_do and isinstance(why, Hidden):
                    gone.append(entry)
            except NodeFailure as failure:
                self._failures[node.index, entry.name] = failure.copy()
                log.add(unreachable(node, failure))
        return gone
