"""Runs the real store through commands and faults, and checks the manual's invariants."""

import io
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial

from coopmsr_s3 import DataLostError, NotFoundError, Store, StoreError, UnavailableError
from coopmsr_s3._format.names import LABEL, parse_name
from coopmsr_s3._node.node import Nodes
from tests.coopmsr_s3.model.memory import MemoryBucket
from tests.coopmsr_s3.model.reference import Register
from tests.coopmsr_s3.model.truth import STRIPE, Truth, parts
from tests.coopmsr_s3.model.world import Died, FailingBucket, Process, World


class History:
    """A command takes `cues`, each a stage, a count and an event. An event is the name of one of
    these methods, and its arguments.
    """

    def __init__(self, k, m, node_skew=0, buckets=None):
        self.world = World()
        self.registers = {"a": Register()}
        self._stack = ExitStack()
        self._stack.enter_context(self.world.installed())
        buckets = buckets or [MemoryBucket(page_size=5) for _ in range(k + m)]
        skews = [-node_skew] + [node_skew] * (k + m - 1)
        self.nodes = [FailingBucket(self.world, *pair) for pair in zip(buckets, skews, strict=True)]
        self.store = self._stack.enter_context(Store(_config(k, m)))
        self.store._nodes = Nodes(self.store._nodes.config, self.nodes)
        self._truth = Truth(k, self.nodes, self.registers)
        self._source = None
        self._depth = 0
        self._may_destroy = True
        self.store.init()

    def close(self):
        self._stack.close()

    # Commands

    def put(self, key, size, skew=0, cues=()):
        number = len(self.registers.setdefault(key, Register()).writes)
        value = (f"{key}{number:03}".encode() * (size + number))[: size and size + number]
        needs_a_file = any(event == ("truncate",) for _, _, event in cues)
        with tempfile.TemporaryFile() if needs_a_file else io.BytesIO() as source:
            source.write(value)
            source.seek(0)
            outer, self._source = self._source, source if needs_a_file else None
            self._write(key, value, partial(self.store.put, source, key), skew, cues)
            self._source = outer

    def rm(self, key, skew=0, cues=()):
        self.registers.setdefault(key, Register())
        self._write(key, None, partial(self.store.rm, key), skew, cues)

    def get(self, key, cues=()):
        register = self.registers.setdefault(key, Register())
        before, first = register.values, len(register.writes)
        with self._process(0, cues), suppress(Died, UnavailableError, DataLostError):
            value = self._read(key)
            allowed = before | {write.value for write in register.writes[first:]}
            assert value in allowed, f"{key} has a value that it may not"

    def repair(self, deep=False, cues=()):
        with self._process(0, cues), suppress(Died):
            self.store.repair(deep=deep)

    def gc(self, age=0, cues=()):
        with self._process(0, cues), suppress(Died, UnavailableError):
            self.store.gc(keep_replaced=age, abandon_after=age)

    # Events

    def down(self, *indexes):
        """These nodes, and no others."""
        for index, node in enumerate(self.nodes):
            node.is_down = index in {i % len(self.nodes) for i in indexes}

    def wait(self, seconds):
        self.world.now += seconds

    def die(self):
        self.world.process.is_dead = True

    def lose_answer(self):
        self.world.process.loses_answer = True

    def truncate(self):
        if self._source:
            self._source.truncate(STRIPE)

    def empty(self, *indexes):
        for node in (self.nodes[index % len(self.nodes)] for index in indexes):
            if self._is_tolerated(node, set(node.held)):
                node.empty()

    def rot(self, index, choice, how):
        node = self.nodes[index % len(self.nodes)]
        if paths := sorted(path for path, stored in node.held.items() if stored.content):
            path = paths[-1 - choice % len(paths)]
            if self._is_tolerated(node, {path}):
                node.spoil(path, how)

    # Invariants

    def check(self):
        self._check_readers()
        if were_down := [index for index, node in enumerate(self.nodes) if node.is_down]:
            self.down()
            self._check_readers()
            self.down(*were_down)
        for key in self.registers:
            assert self._truth.survives(key), f"{key} is lost"

    def heal(self):
        """With every node back, repair and gc leave each key whole, and nothing else."""
        self.down()
        self.wait(7200)
        # A failed write that is lost, and may pass for acknowledged, has to be put again.
        may_be_lost = [key for key in self.registers if self._truth.may_fail(key)]
        report = self.store.repair(deep=True)
        if lost := {p.key for p in report.problems if p.kind in ("unrecoverable", "unavailable")}:
            assert lost <= set(may_be_lost), f"repair gives up on {lost}"
            for key in sorted(lost):
                self.put(key, 1)
            report = self.store.repair(deep=True)
        assert report.health == "healthy", f"repair leaves the store {report.health}"
        self.store.gc(keep_replaced=0, abandon_after=0)
        self.check()
        expected = {LABEL}
        for key in self.registers:
            names = [name for path in self._kept(self.nodes[0]) if (name := parse_name(path))]
            if version := max((name.version for name in names if name.key == key), default=""):
                expected.update(parts(key, version, self._read(key)))
        for node in self.nodes:
            assert self._kept(node) == expected, "garbage is left, or a part is missing"
            assert all(map(node.has, expected)), "rot is left"

    def _kept(self, node):
        return {path for path in node.held if not path.endswith(".void")}

    def _check_readers(self):
        truth = self._truth
        for key, register in self.registers.items():
            try:
                assert self._read(key) in register.values, f"{key} has a value that it may not"
            except UnavailableError as error:
                assert truth.may_fail(key), f"{key} is hidden: {error}"
            except DataLostError as error:
                assert truth.may_fail(key) and truth.has_lost_a_write(key), (
                    f"{key} is hidden: {error}"
                )
        try:
            sizes = {found.key: found.size for found in self.store.ls()}
        except UnavailableError:
            assert truth.has_too_few_witnesses, "ls fails"
            return
        for key, register in self.registers.items():
            allowed = {value if value is None else len(value) for value in register.values}
            assert sizes.get(key) in allowed, f"{key} is listed as it may not be"

    def _is_tolerated(self, node, paths):
        if not (self._may_destroy and self._truth.can_spare(node, paths)):
            return False
        self._may_destroy = not self._depth  # A write in flight has only one node to spare.
        return True

    def _write(self, key, value, command, skew, cues):
        register, sound = self.registers[key], [n.is_witness and not n.is_down for n in self.nodes]
        must_succeed = (
            not (cues or self._depth) and sum(sound) >= self.store._nodes.config.write_quorum
        )
        before, write = register.values, register.begin(value, self.world.now)
        with self._process(skew, cues) as process:
            write.versions = process.versions
            try:
                command()
                write.acknowledged = not process.is_dead
            except NotFoundError:
                register.writes.remove(write)
                assert None in before | register.values, f"rm does not find {key}"
            except (Died, StoreError) as error:
                assert not must_succeed, f"a write fails: {error}"
        write.ended = self.world.now
        self.wait(0.001)

    def _read(self, key):
        try:
            self.store.get(key, buffer := io.BytesIO())
        except NotFoundError:
            return None
        return buffer.getvalue()

    @contextmanager
    def _process(self, skew, cues):
        actions = [(stage, count, partial(getattr(self, e[0]), *e[1:])) for stage, count, e in cues]
        self.wait(0.001)
        outer, self.world.process = self.world.process, Process(skew, actions)
        self._depth += 1
        try:
            yield self.world.process
        finally:
            self.world.process = outer
            self._depth -= 1
            self._may_destroy |= not self._depth


@cache
def _config(k, m):
    code = {"k": k, "m": m, "construction": "mesh", "stripe_size": STRIPE}
    nodes = [{"endpoint": "http://127.0.0.1:1", "bucket": f"node-{i}"} for i in range(k + m)]
    return {"code": code, "network": {"attempts": 1, "connections": 1}, "node": nodes}
