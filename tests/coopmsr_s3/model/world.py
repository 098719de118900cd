"""Nodes that fail on cue, and a clock and threads that make a history repeat exactly."""

import random
import sys
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import pytest

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.listings import COMMITS, TRACES
from coopmsr_s3._errors import NodeFailure, NodeFull
from coopmsr_s3._format.layouts import Stamp
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import BALLOTS, LABEL, MANIFESTS, REFILL_NOTE, Kind, Name, parse_name
from coopmsr_s3._node import threads
from coopmsr_s3._node.bucket import AttemptFailed, Condition, Page, Trouble
from coopmsr_s3._node.folder.index.records import Record, damaged
from coopmsr_s3._node.folder.recovery import salvage
from tests.coopmsr_s3.site import ignore

EPOCH = 1_800_000_000
STAGES = ("commit", "shard", "mark", "list commits", "list", "read", "delete", "label")
_STAGE_OF = {
    **dict.fromkeys(COMMITS, "commit"),
    Kind.SHARD: "shard",
    Kind.PROMISE: "promise",
    Kind.OFFER: "offer",
}
_ON_REAL_TIME = ("coopmsr_s3._node.http", "coopmsr_s3._node.s3", "coopmsr_s3._node.folder")


class Died(BaseException):
    pass


@dataclass(eq=False)
class Process:
    """One command. Each cue is a stage, the number of requests of it to let pass, and an action."""

    skew: float = 0
    cues: list = field(default_factory=list)
    began: float = 0
    paused: float = 0
    stage: str = ""
    is_upkeep: bool = False
    frees_strays: bool = False
    has_met_a_failure: bool = False
    stalled: tuple = ("", 0)
    """The stage of the last request that took seconds, and when it arrived."""
    keeps_replaced: float = 0
    source: object = None
    has_a_spare: bool = True
    """A write in flight can do without one of the nodes that it has reached."""
    counts: Counter = field(default_factory=Counter)
    writes: dict = field(default_factory=dict)
    failing: set = field(default_factory=set)
    is_dead: bool = False
    loses_answer: bool = False


@dataclass
class Stored:
    content: bytes
    written: float
    rot: str | None = None


class Commit(NamedTuple):
    """A manifest or tombstone that reached some node, with the paths of all that it needs."""

    name: Name
    path: str
    written: float
    shards: tuple = ()
    indexes: tuple = ()

    @classmethod
    def of(cls, name, content, now):
        if name.kind is Kind.TOMBSTONE:
            return cls(name, str(name), now)
        manifest = Manifest.load(content)
        indexes = tuple(str(extent.name) for extent in manifest.extents())
        return cls(name, str(name), now, tuple(map(str, manifest.shard_names())), indexes)

    @property
    def paths(self):
        return self.path, *self.shards, *self.indexes

    def completes(self, upload):
        return any(upload in path for path in self.indexes)


class World:
    """Stands in for the `time` and `secrets` modules too."""

    def __init__(self):
        self.now = 0.0
        self.changes = Counter()
        """Of each key, and under None of all else."""
        self.commits = {}
        self.offered = {}
        """The write of each version that was, since another process may commit it."""
        self.completed_unread = set()
        """The commits that a conditional write has sent for another."""
        self.is_being_cancelled = ignore
        self.acknowledged = set()
        self.taken_by_gc = set()
        self.purged = set()
        self._collected = set()
        self.process = Process()
        self.random = random.Random(0)

    def monotonic(self):
        return self.now

    def time(self):
        return EPOCH + self.now + self.process.skew

    def time_ns(self):
        return int(self.time() * 1e9)

    def sleep(self, seconds):
        self.now += seconds

    def token_hex(self, size):
        return self.random.randbytes(size).hex()

    def randbelow(self, limit):
        return self.random.randrange(limit)

    def note_write(self, name, content):
        if name.kind in TRACES and name.key in self.process.writes:
            self.process.writes[name.key].traces.append((name.id, self.now))
        if name.kind is Kind.OFFER and name.id not in self.offered:
            write = self.offered[name.id] = self.process.writes[name.key]
            write.was_offered_in_vain = self.is_being_cancelled(name)
        if name.kind in COMMITS and str(name) not in self.commits:
            commit = self.commits[str(name)] = Commit.of(name, content, self.now)
            write = self.offered.get(name.id) or self.process.writes[name.key]
            write.commits.append(commit)
        writer = self.process.writes.get(name.key)
        if name.kind in COMMITS and writer and writer.expects:
            self.completed_unread.update({self.commits[str(name)]}.difference(writer.commits))

    def note_change(self, path):
        name = parse_name(path)
        self.changes[name and name.key] += 1

    def check_deletion(self, path):
        """gc keeps an acknowledged version until its successor is old enough, or has gone too."""
        if not (old := self.commits.get(path)):
            return
        keep, key, version = self.process.keeps_replaced, *old.name[:2]
        if keep and path in self.acknowledged and old.name.kind is Kind.MANIFEST:
            later = [c for c in self.commits.values() if c.name.key == key and c.name.id >= version]
            assert any(
                c in self._collected or (c != old and self.now - c.written >= keep) for c in later
            ), "an old version goes too early"
        self._collected.add(old)
        if self.process.is_upkeep:
            self.taken_by_gc.add(old)
            if self.process.writes:
                self.purged.add(old)

    @contextmanager
    def installed(self):
        with pytest.MonkeyPatch.context() as patch:
            for module in _modules_with("time"):
                patch.setattr(module, "time", self)
            for module in _modules_with("wait"):
                patch.setattr(module, "wait", _wait)
            for module in _modules_with("secrets"):
                patch.setattr(module, "secrets", self)
            patch.setattr(threads.Pool, "submit", _RanAtOnce)
            patch.setattr(commits, "start_thread", lambda _: SimpleNamespace(join=ignore))
            yield


@cache
def _modules_with(attribute):
    return [
        module
        for name, module in sys.modules.items()
        if name.startswith("coopmsr_s3.") and hasattr(module, attribute)
        if not name.startswith(_ON_REAL_TIME)
    ]


class _RanAtOnce:
    """Takes the place of a Future, whose locks would be a quarter of a history's time."""

    def __init__(self, function, *arguments):
        self._value = self._error = None
        try:
            self._value = function(*arguments)
        except AssertionError:
            raise
        except BaseException as error:
            self._error = error

    def done(self):
        return True

    def cancel(self):
        return False

    def add_done_callback(self, callback):
        callback(self)

    def exception(self, timeout=None):
        return self._error

    def result(self):
        if self._error:
            raise self._error
        return self._value


def _wait(futures, *_):
    return SimpleNamespace(done=list(futures))


class FailingBucket:
    """Goes in front of any bucket, and keeps the truth about what that holds."""

    is_at_hand = False

    def __init__(self, world, inner, skew, writes_soon=False):
        self.writes_soon = writes_soon
        self.world = world
        self.inner = inner
        self.skew = skew
        self.is_cut_off = self.is_damaged = self.is_full = False
        self.held = {}
        self.ever_written = {}

    @property
    def clock_offset(self):
        return EPOCH + self.skew - self.world.now % 1

    @property
    def keeps_empty_folders(self):
        return self.inner.keeps_empty_folders

    @property
    def counts_hidden_names(self):
        return self.inner.counts_hidden_names

    @property
    def is_down(self):
        return self.is_cut_off or self.is_damaged

    @property
    def is_witness(self):
        return self.has(LABEL) and REFILL_NOTE not in self.held

    @property
    def can_be_purged(self):
        return self.is_witness and not self.is_down

    @property
    def hides_its_label(self):
        return LABEL in self.held and self.held[LABEL].rot == "unreadable"

    def has(self, path):
        return path in self.held and not self.held[path].rot

    def lose(self, paths):
        self.world.changes[None] += bool(paths)
        for path in paths:
            self.inner.delete(path, ignore)
            del self.held[path]

    def lost_in_mending(self, choice, count):
        """If its index cannot be read for this many names, from some place on."""
        found = [salvage.Saved(Record(path, 0, "", 0)) for path in sorted(self.held)]
        start = choice % (len(found) or 1)
        found[start : start + count] = [None]
        return self.held.keys() - {saved.record.path for saved in salvage.safe_to_keep(found)}

    def spoil(self, path, how):
        self.held[path].rot = how
        self.world.note_change(path)
        if how == "flipped":
            self.inner.write(path, bytes(byte ^ 1 for byte in self.held[path].content), ignore)

    def write_soon(self, path, content):
        """A node that fails gets a second attempt, as a folder does."""

        def write():
            with suppress(AttemptFailed, NodeFailure):
                return self.write(path, content, ignore, soon=True)

        return _RanAtOnce(write) if self.writes_soon else None

    def write(self, path, content, watch, *, soon=False):
        name, content = parse_name(path), bytes(content)
        loses_answer = self._arrive(_STAGE_OF.get(name.kind, "mark") if name else _stage_of(path))
        if self.is_full:
            raise NodeFull("is full")
        rot = name and self._vet(path, content)
        written = self.inner.write_soon(path, content) if soon else None
        is_vouched_for = written.result() if written else self.inner.write(path, content, watch)
        self.held[path] = Stored(content, self.world.now, rot)
        self.world.note_change(path)
        if name:
            self.world.note_write(name, content)
        _fail_if(loses_answer)
        return is_vouched_for

    def read(self, path, span, watch):
        _fail_if(self._arrive("label" if path == LABEL else "read"))
        if path in self.held and self.held[path].rot == "unreadable":
            raise AttemptFailed(Trouble.UNREADABLE, "answered 500")
        return self.inner.read(path, span, watch)

    def list_page(self, prefix, after, token, watch, limit=None):
        is_of_layouts = prefix.startswith((LABEL, BALLOTS))
        stage = "list commits" if prefix.startswith(MANIFESTS) else "list"
        _fail_if(self._arrive("list layouts" if is_of_layouts else stage))
        objects, token = self.inner.list_page(prefix, after, token, watch, limit)
        return Page([o._replace(written=self.held[o.path].written) for o in objects], token)

    def list_folder(self, *request):
        _fail_if(self._arrive("list"))
        return self.inner.list_folder(*request)

    def delete(self, path, watch):
        loses_answer = self._arrive("delete")
        self._vet_deletion(path)
        self.inner.delete(path, watch)
        self.held.pop(path, None)
        self.world.note_change(path)
        _fail_if(loses_answer)

    def inspect(self):
        _fail_if(self.is_cut_off)
        return Condition(fault=damaged() if self.is_damaged else None)

    def mend(self, vet_label):
        if self.world.process.is_dead:
            raise Died
        self.is_damaged = False
        return self.inner.mend(vet_label)

    def free_leftovers(self, *, dry_run):
        return self.inner.free_leftovers(dry_run=dry_run)

    def let_go(self):
        self.inner.let_go()

    def close(self):
        self.inner.close()

    def _vet(self, path, content):
        """Return the rot that it brings along, if it may."""
        assert self.ever_written.setdefault(path, content) == content, "wrong bytes are written"

    def _vet_deletion(self, path):
        self.world.check_deletion(path)

    def _arrive(self, stage):
        """Return whether this request's answer is to be lost."""
        process = self.world.process
        self.world.now, process.stage = self.world.now + 0.001, stage
        for cue_stage, passed, action in process.cues:
            if (cue_stage, passed) == (stage, process.counts[stage]) and not process.is_dead:
                action()
        process.counts[stage] += 1
        if process.is_dead:
            raise Died
        fails_once = self in process.failing
        process.failing.discard(self)
        _fail_if(self.is_cut_off or fails_once)
        if self.is_damaged:
            raise damaged()
        loses_answer, process.loses_answer = process.loses_answer, False
        return loses_answer


def _stage_of(path):
    return "ballot" if path.startswith(BALLOTS) else "layout" if Stamp.parse(path) else "label"


def _fail_if(condition):
    if condition:
        raise AttemptFailed(Trouble.BROKEN, "cannot be reached")
