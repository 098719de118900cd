"""The store's operations, with their arguments checked."""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import partial
from typing import Any

from typing_extensions import Self

from coopmsr_s3._catalog.joining.reloading import reconfigure
from coopmsr_s3._catalog.joining.starting import start_store
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.succession import Condition
from coopmsr_s3._config import Config, load_config, parse_config
from coopmsr_s3._errors import ArgumentError, StoreError
from coopmsr_s3._folders.batch import Batch
from coopmsr_s3._folders.getting import get_folder
from coopmsr_s3._folders.putting import put_folder
from coopmsr_s3._folders.removing import rm_folder
from coopmsr_s3._format.documents import check_metadata
from coopmsr_s3._format.names import MAX_KEY_BYTES, check_key
from coopmsr_s3._objects import listing, old_versions, reading, uploads, writing
from coopmsr_s3._objects.destination import open_destination
from coopmsr_s3._objects.download.window import most_held
from coopmsr_s3._objects.sending import stripes_held, with_parity
from coopmsr_s3._objects.source import PathOrFile, open_source
from coopmsr_s3._objects.uploads import Upload
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._rebalance.rebalancer import Rebalancer
from coopmsr_s3._reports import (
    CheckReport,
    FileResult,
    FolderReport,
    GcReport,
    Notify,
    ObjectInfo,
    ProblemLog,
    Progress,
    RebalanceReport,
    Receipt,
    RepairReport,
    UploadInfo,
    VersionInfo,
)
from coopmsr_s3._upkeep.gc.job import GcJob
from coopmsr_s3._upkeep.gc.plan import Policy
from coopmsr_s3._upkeep.gc.purge import purge_key
from coopmsr_s3._upkeep.job import JobOptions, Runner, run_here, run_job


class Store:
    """Objects spread over k + m nodes or more. Safe to share between threads; close it when done.

    `config` is the path of a config file, or a mapping of its tables. `notify` receives each
    problem as it is found, possibly on another thread. A `progress` function receives the amount
    just done: bytes for `put` and `get`, stripes for `check`, `repair` and `rebalance`, and keys
    for the rest. Failures raise a StoreError, apart from OSError for the caller's own files.

    `serving` is for a program that makes many calls. A node that keeps failing is then left out
    until it answers again, where otherwise each call would wait for it.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Mapping[str, Any],
        *,
        notify: Notify | None = None,
        serving: bool = False,
    ) -> None:
        self._nodes = Nodes(_read_config(config), serving=serving)
        self._notify = notify

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._nodes.close()

    def reload(self, config: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        """Go on with this config, also in the calls that are under way. One that does not fit the
        store raises ConfigError, and changes nothing. Call it from one thread at a time.
        """
        reconfigure(self._nodes, _read_config(config))

    def init(self) -> list[int]:
        """Create the missing folders and buckets, and label empty nodes. Return those created."""
        return start_store(self._fresh_roster())

    def put(
        self,
        source: PathOrFile,
        key: str,
        *,
        metadata: Mapping[str, str] | None = None,
        md5: str | None = None,
        size: int | None = None,
        if_absent: bool = False,
        if_match: str | None = None,
        progress: Progress | None = None,
        reserve: Callable[[int, bool], bool] | None = None,
    ) -> Receipt:
        """Store a file, or a binary stream to its end. It replaces any object with this key.

        `metadata` is taken once the source has ended. `md5`, in hex, is what the source must have.
        So is `size`, with which shards can go out before a slow source has ended.

        With `if_absent` the key must have no object, and with `if_match` one with that ETag, or
        with any for "*". Otherwise it raises ConditionError, perhaps before it reads the source.

        `reserve` is as for `get`. A put waits for one stripe's memory, and if its source is quick
        asks for a second, which it can do without.
        """
        check_key(key)
        check_metadata(metadata)
        roster, condition = self._roster(key), Condition.of(if_absent, if_match)
        with open_source(source, md5, size) as opened:
            manifest = writing.put(
                roster, key, opened, metadata, progress or _ignore, reserve, condition
            )
        return roster.log.receipt(key, manifest.size, manifest.etag)

    def get(
        self,
        key: str,
        destination: PathOrFile,
        *,
        offset: int = 0,
        length: int | None = None,
        version: str | None = None,
        select: Callable[[ObjectInfo], tuple[int, int | None]] | None = None,
        progress: Progress | None = None,
        reserve: Callable[[int, bool], bool] | None = None,
    ) -> Receipt:
        """Write an object, or up to `length` bytes of it. A negative `offset` counts from its end.

        Only verified bytes are written. A path is replaced only once all of them are there.
        `select` sees the object before any byte is written, and returns the offset and length.
        It is called again if the read must start over with another version.

        `reserve(size, wait)` is asked before the get holds `size` bytes in all, and tells if it
        may. `wait` is true only while it holds nothing, and a refusal then leaves it nothing. If it
        cannot do with less, that raises MemoryError. While `destination` is slow, the get gives
        back all but 64 MiB. It does so between writes, so one that stalls should return short.
        """
        check_key(key)
        _require(length is None or length >= 0, f"length cannot be negative, and is {length}")
        log = self._new_log()
        with open_destination(destination) as target:
            target.reserve = reserve or target.reserve
            request = (target, select or (lambda _: (offset, length)), progress or _ignore)
            if version is None:
                info = reading.get(lambda: self._roster(key, log), key, *request)
            else:
                info = old_versions.get_version(self._roster(key, log), key, version, *request)
        return log.receipt(key, target.written, info.etag)

    def stat(self, key: str) -> ObjectInfo:
        """Describe an object, with its metadata."""
        check_key(key)
        with open_destination(io.BytesIO()) as nowhere:
            return reading.get(lambda: self._roster(key), key, nowhere, lambda _: (0, 0), _ignore)

    def ls(
        self, prefix: str = "", *, after: str = "", expected: int | None = None
    ) -> Iterator[ObjectInfo]:
        """Stream the objects whose keys start with `prefix` and follow `after`, in the order of
        their UTF-8 bytes. Saying how many are `expected` to be taken makes a short look cheaper.
        """
        check_key(prefix, is_prefix=True)
        return listing.list_objects(self._store_roster(), prefix, _cut_to_a_key(after), expected)

    def versions(self, prefix: str = "") -> Iterator[VersionInfo]:
        """Stream what can still be read, and deletions: by key, and then newest first."""
        check_key(prefix, is_prefix=True)
        return listing.list_versions(self._store_roster(), prefix)

    def rm(self, key: str, *, purge: bool = False, if_match: str | None = None) -> Receipt:
        """Delete an object. `gc` frees its space. `if_match` is as for `put`.

        `purge` deletes all its versions at once, and for good. That needs every node to answer,
        and works when they are too full to take a write.
        """
        check_key(key)
        roster = Roster(self._nodes, self._new_log(), key) if purge else self._roster(key)
        if condition := Condition.of(False, if_match):
            _require(not purge, "a purge takes no condition")
            writing.remove_if(roster, key, condition)
        else:
            (purge_key if purge else writing.remove)(roster, key)
        return roster.log.receipt(key, 0)

    def put_folder(
        self,
        folder: str | os.PathLike[str],
        prefix: str,
        *,
        force: bool = False,
        dry_run: bool = False,
        on_result: Callable[[FileResult], None] | None = None,
        progress: Progress | None = None,
    ) -> FolderReport:
        """Store each regular file under `prefix/`: without `force`, only if it has changed.

        Here and in the next two methods, a file that fails is reported and the rest go on.
        """
        batch = self._batch(prefix, dry_run, on_result, progress)
        return put_folder(batch, os.fspath(folder), force=force)

    def get_folder(
        self,
        prefix: str,
        folder: str | os.PathLike[str],
        *,
        dry_run: bool = False,
        on_result: Callable[[FileResult], None] | None = None,
        progress: Progress | None = None,
    ) -> FolderReport:
        """Write each object under `prefix/` into the folder, unless it is there and unchanged."""
        return get_folder(self._batch(prefix, dry_run, on_result, progress), os.fspath(folder))

    def rm_folder(
        self,
        prefix: str,
        *,
        purge: bool = False,
        dry_run: bool = False,
        on_result: Callable[[FileResult], None] | None = None,
        progress: Progress | None = None,
    ) -> FolderReport:
        """Delete each object under `prefix/`. `purge` is as for `rm`."""
        _require(bool(prefix), "rm -r needs a prefix that is not empty")
        return rm_folder(self._batch(prefix, dry_run, on_result, progress), purging=purge)

    def begin_upload(self, key: str, *, metadata: Mapping[str, str] | None = None) -> Upload:
        """Start an object that will arrive in parts."""
        check_key(key)
        return self.upload(key, uploads.begin(self._roster(key), key, check_metadata(metadata)))

    def upload(self, key: str, id: str) -> Upload:
        """Go on with an upload that any process began."""
        check_key(key)
        return Upload(lambda: self._roster(key), key, id)

    def uploads(self, prefix: str = "", *, after: str = "") -> Iterator[UploadInfo]:
        """Stream the open uploads, by key and then by id."""
        check_key(prefix, is_prefix=True)
        return uploads.list_uploads(self._store_roster(), prefix, _cut_to_a_key(after))

    def memory_to_put(self, size: int | None) -> int:
        """The most bytes of shards that a put holds. None is for a size that is not known."""
        table = self._nodes.config.code
        most = stripes_held(table) * table.stripe_size
        return with_parity(table, most if size is None else min(size, most))

    def memory_to_get(self, info: ObjectInfo, offset: int, length: int) -> int:
        """The most bytes of shards that a get holds, which is when it reads round lost nodes."""
        return with_parity(self._nodes.config.code, most_held(info, offset, length))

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
        report = run_job(self._fresh_roster, options, progress or _ignore)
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
        _check_job(limit_rate, workers, scheduler)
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
            return run_job(self._fresh_roster, options, progress or _ignore, runner)

    def rebalance(
        self,
        *,
        drain: Iterable[int] = (),
        drop: Iterable[int] = (),
        dry_run: bool = False,
        limit_rate: float | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> RebalanceReport:
        """Take in the nodes that the config has gained, and give each its share. The nodes to
        `drain` are emptied. Those to `drop` are given up, and their shards rebuilt on the rest.

        It also finishes any rebalance that was cut short. The other options are as for `repair`.
        """
        drain, drop = list(drain), list(drop)
        _require(all(type(n) is int for n in drain + drop), "nodes are given by their numbers")
        _check_job(limit_rate, workers, scheduler)
        scope, log = frozenset(range(len(self._nodes))), self._new_log()
        options = JobOptions(
            "", scope, writes=True, limit_rate=limit_rate, on_workers=bool(workers or scheduler)
        )
        new_roster = partial(StoreRoster, self._nodes, log)
        rebalancer = Rebalancer(new_roster, drain, drop, options, progress or _ignore)
        if dry_run:
            return rebalancer.dry_run()
        with _runner(workers, scheduler, {}) as runner:
            return rebalancer.run(runner)

    def gc(
        self,
        *,
        dry_run: bool = False,
        keep_replaced: float = 3600,
        abandon_after: float = 3600,
        keep_uploads: float = 7 * 86400,
        keep_deletions: float = 30 * 86400,
        progress: Progress | None = None,
    ) -> GcReport:
        """Delete the versions that were replaced or removed `keep_replaced` seconds ago, the
        puts that have shown no life for `abandon_after`, the multipart uploads that have been idle
        for `keep_uploads`, and the tombstones that all nodes have held for `keep_deletions`.
        It leaves a key alone, and in the end fails, unless all the key's nodes answer.
        """
        durations = (keep_replaced, abandon_after, keep_uploads, keep_deletions)
        _require(all(seconds >= 0 for seconds in durations), "a duration cannot be negative")
        job = GcJob(self._fresh_roster(), Policy(*durations), dry_run=dry_run)
        return job.run(progress or _ignore)

    def _new_log(self) -> ProblemLog:
        return ProblemLog(self._notify)

    def _roster(self, key: str, log: ProblemLog | None = None) -> Roster:
        return Roster(self._nodes, log or self._new_log(), key, remembering=self._nodes.is_serving)

    def _store_roster(self) -> StoreRoster:
        return StoreRoster(self._nodes, self._new_log(), remembering=self._nodes.is_serving)

    def _fresh_roster(self) -> StoreRoster:
        return StoreRoster(self._nodes, self._new_log())

    def _batch(
        self,
        prefix: str,
        dry_run: bool,
        on_result: Callable[[FileResult], None] | None,
        progress: Progress | None,
    ) -> Batch:
        check_key(prefix, is_prefix=True)
        return Batch(
            self._fresh_roster(), prefix, dry_run, on_result or _ignore, progress or _ignore
        )


def _read_config(config: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    return parse_config(dict(config)) if isinstance(config, Mapping) else load_config(config)


def _check_job(limit_rate: float | None, workers: int | None, scheduler: str | None) -> None:
    _require(limit_rate is None or limit_rate > 0, "the rate limit must be above 0")
    _require(workers is None or workers >= 1, "a cluster needs at least 1 worker")
    _require(not (workers and scheduler), "give workers or a scheduler, not both")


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


def _cut_to_a_key(after: str) -> str:
    """A text little longer than a key, which the same keys follow."""
    try:
        return after.encode()[: MAX_KEY_BYTES + 4].decode(errors="ignore")
    except UnicodeEncodeError:
        raise ArgumentError(f"{after!r} is not valid UTF-8") from None


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise ArgumentError(complaint)


def _ignore(_: object) -> None:
    pass
