"""The store's operations, with their arguments checked."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from typing import Any, BinaryIO

from typing_extensions import Self

from coopmsr_s3._catalog.labelling import label_nodes
from coopmsr_s3._catalog.roster import Roster, read_label
from coopmsr_s3._config import load_config, parse_config
from coopmsr_s3._errors import ArgumentError, NoSuchBucket, StoreError
from coopmsr_s3._format.names import check_key
from coopmsr_s3._node.node import Node, Nodes
from coopmsr_s3._objects import reading, writing
from coopmsr_s3._objects.destination import open_destination
from coopmsr_s3._objects.source import open_source
from coopmsr_s3._reports import (
    CheckReport,
    GcReport,
    Notify,
    ObjectInfo,
    ProblemLog,
    Progress,
    Receipt,
    RepairReport,
)
from coopmsr_s3._upkeep.gc import GarbageCollector
from coopmsr_s3._upkeep.job import Job, JobOptions, Runner, run_here


class Store:
    """Objects spread over k + m S3 nodes. Safe to share between threads; close it when done.

    `config` is the path of a config file, or a mapping of its tables. `notify` receives each
    problem as it is found, possibly on another thread. A `progress` function receives the amount
    just done: bytes for `put` and `get`, stripes for `check` and `repair`, and keys for `gc`.
    Failures raise a StoreError, apart from OSError for the caller's own files.
    """

    def __init__(
        self, config: str | os.PathLike[str] | Mapping[str, Any], *, notify: Notify | None = None
    ) -> None:
        parsed = parse_config(dict(config)) if isinstance(config, Mapping) else load_config(config)
        self._nodes = Nodes(parsed)
        self._notify = notify

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._nodes.close()

    def init(self) -> list[int]:
        """Create the missing buckets and label the empty nodes. Return the nodes created."""

        def lacks_bucket(node: Node) -> bool:
            try:
                read_label(node)
            except NoSuchBucket:
                return True
            return False

        roster = self._roster()
        missing = sorted(i for i, lacks in roster.on_each(lacks_bucket).items() if lacks)
        roster.accept(roster.on_each(read_label, set(roster.up) - set(missing)))
        roster.require(len(self._nodes), "init")
        for index in missing:  # One at a time: nodes may share a bucket.
            roster.on_each(Node.create_bucket, [index])
        roster.call_roll()
        roster.require(len(self._nodes), "init")
        label_nodes(roster)
        roster.require(len(self._nodes), "init")
        return missing

    def put(
        self,
        source: str | os.PathLike[str] | BinaryIO,
        key: str,
        *,
        progress: Progress | None = None,
    ) -> Receipt:
        """Store a file, or a binary stream to its end. It replaces any object with this key."""
        check_key(key)
        roster = self._roster()
        with open_source(source) as opened:
            size = writing.put(roster, key, opened, progress or _ignore)
        return _receipt(key, size, roster.log)

    def get(
        self,
        key: str,
        destination: str | os.PathLike[str] | BinaryIO,
        *,
        offset: int = 0,
        length: int | None = None,
        progress: Progress | None = None,
    ) -> Receipt:
        """Write an object, or up to `length` bytes of it. A negative `offset` counts from its end.

        Only verified bytes are written. A path is replaced only once all of them are there.
        """
        check_key(key)
        _require(length is None or length >= 0, f"length cannot be negative, and is {length}")
        log = ProblemLog(self._notify)
        with open_destination(destination) as target:
            reading.get(self._nodes, log, key, target, offset, length, progress or _ignore)
        return _receipt(key, target.written, log)

    def ls(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """Stream the objects whose keys start with `prefix`, in the order of their UTF-8 bytes."""
        check_key(prefix, is_prefix=True)
        return reading.list_objects(self._roster(), prefix)

    def rm(self, key: str) -> Receipt:
        """Delete an object. `gc` frees its space."""
        check_key(key)
        roster = self._roster()
        writing.remove(roster, key)
        return _receipt(key, 0, roster.log)

    def status(self, *, progress: Progress | None = None) -> CheckReport:
        """The state of each node, and the number of objects in each state."""
        return self.check(progress=progress)

    def check(
        self,
        prefix: str = "",
        *,
        deep: bool = False,
        subset: tuple[int, int] = (1, 1),
        progress: Progress | None = None,
    ) -> CheckReport:
        """Compare presence and sizes with the manifests, or with `deep` read and verify it all.

        `subset=(n, t)` takes the n-th of t fixed parts of the objects. Nothing is written.
        """
        check_key(prefix, is_prefix=True)
        _require(1 <= subset[0] <= subset[1], "a subset N/T needs N from 1 to T")
        options = JobOptions(prefix, frozenset(range(len(self._nodes))), deep=deep, subset=subset)
        report = Job(self._roster(), options, progress or _ignore).run()
        return CheckReport(**{f.name: getattr(report, f.name) for f in fields(CheckReport)})

    def repair(
        self,
        prefix: str = "",
        *,
        deep: bool = False,
        dry_run: bool = False,
        nodes: Iterable[int] | None = None,
        merge_gap: int = 0,
        limit_rate: float | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        pins: Mapping[int, str] | None = None,
        progress: Progress | None = None,
    ) -> RepairReport:
        """Rebuild what `check` finds, on all `nodes` or those given, and report what remains.

        `merge_gap` is in bytes and `limit_rate` in bytes per second. `workers` starts a local Dask
        cluster and `scheduler` uses yours; `pins` gives nodes a worker by name, host or address.
        """
        check_key(prefix, is_prefix=True)
        count, pins = len(self._nodes), pins or {}
        scope = frozenset(range(count) if nodes is None else nodes)
        for node in scope.union(pins):
            _require(node in range(count), f"there is no node {node}. They are 0 to {count - 1}")
        _require(merge_gap >= 0, f"the merge gap cannot be negative, and is {merge_gap}")
        _require(limit_rate is None or limit_rate > 0, "the rate limit must be above 0")
        _require(workers is None or workers >= 1, "a cluster needs at least 1 worker")
        _require(not (workers and scheduler), "give workers or a scheduler, not both")
        _require(bool(workers or scheduler or not pins), "pins need workers or a scheduler")
        options = JobOptions(
            prefix,
            scope,
            deep=deep,
            writes=not dry_run,
            forecasts=dry_run,
            merge_gap=merge_gap,
            limit_rate=limit_rate,
            on_workers=bool(workers or scheduler),
        )
        with _runner(workers, scheduler, pins) as runner:
            return Job(self._roster(), options, progress or _ignore).run(runner)

    def gc(
        self,
        *,
        dry_run: bool = False,
        keep_replaced: float = 3600,
        abandon_after: float = 3600,
        progress: Progress | None = None,
    ) -> GcReport:
        """Delete the versions that were replaced or removed `keep_replaced` seconds ago, and
        the uploads that have shown no life for `abandon_after`. Every node must answer.
        """
        _require(keep_replaced >= 0 and abandon_after >= 0, "a duration cannot be negative")
        collector = GarbageCollector(self._roster(), dry_run, keep_replaced, abandon_after)
        return collector.run(progress or _ignore)

    def _roster(self) -> Roster:
        return Roster(self._nodes, ProblemLog(self._notify))


def _runner(
    workers: int | None, scheduler: str | None, pins: Mapping[int, str]
) -> AbstractContextManager[Runner]:
    if not (workers or scheduler):
        return nullcontext(run_here)
    try:
        from coopmsr_s3._cluster.client import dask_runner
    except ImportError:
        raise StoreError("Dask is not installed. Run: pip install 'coopmsr[cluster]'") from None
    return dask_runner(workers, scheduler, pins)


def _receipt(key: str, size: int, log: ProblemLog) -> Receipt:
    return Receipt(key, size, degraded=bool(log.kept), problems=log.kept)


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise ArgumentError(complaint)


def _ignore(_: int) -> None:
    pass
