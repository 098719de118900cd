"""Gives the nodes that lack them an object's indexes, and then its manifest or tombstone."""

from concurrent.futures import Future
from typing import Any

from coopmsr_s3._catalog.contents import index_copies
from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._catalog.members.following import is_still_held
from coopmsr_s3._catalog.members.witnesses import has_witnesses
from coopmsr_s3._errors import NodeFailure
from coopmsr_s3._format.manifests import Extent, Manifest
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Health
from coopmsr_s3._upkeep.survey import ObjectSurvey

_INDEXES_AT_ONCE = 8

Writes = dict[int, Future[None]]


def start_copies(found: ObjectSurvey, scope: frozenset[int]) -> Writes:
    """After the shards, as in a put: more copies must not make a failed write look acknowledged
    while it is less safe than one that was.
    """
    roster = found.roster
    if not ((current := found.current) and found.lacking and found.health is Health.DEGRADED):
        return {}
    # A copy makes a witness of an emptied node, so it must not be of a version that may be stale.
    if not has_witnesses(roster, found.listing.holders, found.listing.answered):
        return {}
    if not is_still_held(roster.all_nodes, current.name.key, found.row):
        return {}
    quorum = roster.config.write_quorum
    if current.is_contested and any(len(state.holders) < quorum for state in found.stripes):
        return {}
    unmended = _copy_indexes(found, current.manifest, scope) if current.manifest else set()
    content = current.manifest.dump() if current.manifest else b""
    commits = [copies[0].name for copies in found.listing.commits]
    passed_over = [name for name in commits if name.id > current.name.id]

    def write(node: Place) -> None:
        # Without a trace of these, the node would look like one put back from an old backup.
        for name in passed_over:
            node.restore(Name(name.key, name.id, Kind.HEARTBEAT))
        node.restore(current.name, content)

    nodes = [roster.nodes[index] for index in (found.lacking - unmended) & scope]
    return {node.index: node.pool.submit(write, node) for node in nodes}


def finish_copies(found: ObjectSurvey, writes: Writes) -> int:
    """Return how many were made."""
    made = {index for index, write in writes.items() if _succeeds(found, index, write)}
    found.lacking -= made
    return len(made)


def _copy_indexes(found: ObjectSurvey, manifest: Manifest, scope: frozenset[int]) -> set[int]:
    """Each is read again, since all would not fit in memory. Return the nodes left without."""
    roster, failed = found.roster, set[int]()

    def copy(extent: Extent) -> None:
        lacking = found.lacking_indexes[extent]
        if not (targets := (lacking - failed) & scope):
            return
        if not (index := index_copies(roster, manifest, extent).read_any({*roster.up} - lacking)):
            failed.update(targets)
            return
        for node in (roster.nodes[target] for target in targets):
            write = node.pool.submit(node.restore, index.name, index.dump())
            if not _succeeds(found, node.index, write):
                failed.add(node.index)

    if found.lacking_indexes:
        list(map_ahead(copy, found.lacking_indexes, _INDEXES_AT_ONCE))
    return failed


def _succeeds(found: ObjectSurvey, index: int, write: Future[Any]) -> bool:
    try:
        write.result()
    except NodeFailure as failure:
        found.silent[index] = failure.copy()
        found.roster.log.add(unreachable(found.roster.nodes[index], failure))
        return False
    return True
