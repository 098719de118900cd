"""Nodes that fail on cue, and a clock and threads that make a history repeat exactly."""

import random
import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import pytest

from coopmsr_s3._catalog import commits
from coopmsr_s3._format import ids
from coopmsr_s3._format.names import LABEL, REFILL_NOTE, Kind, parse_name
from coopmsr_s3._node import threads
from coopmsr_s3._node.bucket import AttemptFailed, Page, Trouble

EPOCH = 1_800_000_000
STAGES = ("commit", "shard", "mark", "list", "read", "delete", "label")
_STAGE_OF = {Kind.MANIFEST: "commit", Kind.TOMBSTONE: "commit", Kind.SHARD: "shard"}
_ON_REAL_TIME = ("coopmsr_s3._node.http", "coopmsr_s3._node.s3")


class Died(BaseException):
    pass


def ignore(*_):
    pass


@dataclass(eq=False)
class Process:
    """One command. Each cue is a stage, the number of requests of it to let pass, and an action."""

    skew: float = 0
    cues: list = field(default_factory=list)
    began: float = 0
    is_upkeep: bool = False
    source: object = None
    has_a_spare: bool = True
    """A write in flight can do without one of the nodes that it has reached."""
    counts: Counter = field(default_factory=Counter)
    versions: set = field(default_factory=set)
    is_dead: bool = False
    loses_answer: bool = False


@dataclass
class Stored:
    content: bytes
    written: float
    rot: str | None = None


class World:
    """Stands in for the `time` and `secrets` modules too."""

    def __init__(self):
        self.now = 0.0
        self.changes = 0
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

    @contextmanager
    def installed(self):
        with pytest.MonkeyPatch.context() as patch:
            for module in _modules_with("time"):
                patch.setattr(module, "time", self)
            for module in _modules_with("wait"):
                patch.setattr(module, "wait", _wait)
            patch.setattr(ids, "secrets", self)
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

    def add_done_callback(self, callback):
        callback(self)

    def exception(self):
        return self._error

    def result(self):
        if self._error:
            raise self._error
        return self._value


def _wait(futures, *_):
    return SimpleNamespace(done=list(futures))


class FailingBucket:
    """Goes in front of any bucket, and keeps the truth about what that holds."""

    def __init__(self, world, inner, skew):
        self.world = world
        self.inner = inner
        self.skew = skew
        self.is_down = False
        self.held = {}
        self._ever_written = {}

    @property
    def clock_offset(self):
        return EPOCH + self.skew - self.world.now % 1

    @property
    def is_witness(self):
        return self.has(LABEL) and REFILL_NOTE not in self.held

    def has(self, path):
        return path in self.held and not self.held[path].rot

    def empty(self):
        for path in self.held:
            self.inner.delete(path, ignore)
        self.world.changes += bool(self.held)
        self.held.clear()

    def spoil(self, path, how):
        self.held[path].rot = how
        self.world.changes += 1
        if how == "flipped":
            self.inner.write(path, bytes(byte ^ 1 for byte in self.held[path].content), ignore)

    def write(self, path, content, watch):
        name, content = parse_name(path), bytes(content)
        loses_answer = self._arrive(_STAGE_OF.get(name.kind, "mark") if name else "label")
        assert self._ever_written.setdefault(path, content) == content, "wrong bytes were written"
        self.inner.write(path, content, watch)
        self.held[path] = Stored(content, self.world.now)
        self.world.changes += 1
        if name:
            self.world.process.versions.add(name.id)
        _fail_if(loses_answer)

    def read(self, path, span, watch):
        _fail_if(self._arrive("label" if path == LABEL else "read"))
        if path in self.held and self.held[path].rot == "unreadable":
            raise AttemptFailed(Trouble.UNREADABLE, "answered 500")
        return self.inner.read(path, span, watch)

    def list_page(self, prefix, after, token, watch, limit=None):
        _fail_if(self._arrive("list"))
        objects, token = self.inner.list_page(prefix, after, token, watch)
        return Page([o._replace(written=self.held[o.path].written) for o in objects], token)

    def delete(self, path, watch):
        loses_answer = self._arrive("delete")
        self.inner.delete(path, watch)
        self.held.pop(path, None)
        self.world.changes += 1
        _fail_if(loses_answer)

    def close(self):
        self.inner.close()

    def _arrive(self, stage):
        """Return whether this request's answer is to be lost."""
        process = self.world.process
        self.world.now += 0.001
        for cue_stage, passed, action in process.cues:
            if (cue_stage, passed) == (stage, process.counts[stage]) and not process.is_dead:
                action()
        process.counts[stage] += 1
        if process.is_dead:
            raise Died
        _fail_if(self.is_down)
        loses_answer, process.loses_answer = process.loses_answer, False
        return loses_answer


def _fail_if(condition):
    if condition:
        raise AttemptFailed(Trouble.BROKEN, "cannot be reached")
