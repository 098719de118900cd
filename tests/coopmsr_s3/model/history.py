"""Runs the real store through commands and faults, and checks the manual's invariants."""

import io
import tempfile
from contextlib import ExitStack, suppress
from functools import cache, partial

from greenlet import getcurrent, greenlet

from coopmsr_s3 import DataLostError, NotFoundError, Store, StoreError, UnavailableError
from coopmsr_s3._format.names import LABEL, parse_name
from coopmsr_s3._node.node import Nodes
from tests.coopmsr_s3.model.memory import MemoryBucket
from tests.coopmsr_s3.model.reference import Register
from tests.coopmsr_s3.model.truth import STRIPE, Truth, parts
from tests.coopmsr_s3.model.world import Died, FailingBucket, Process, World


class History:
    """A command takes `cues`, each a stage, a count and an event. An event is the name of one of
    these methods, and its arguments. Commands interleave through `pause` and `resume`.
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
        self._paused = []
        self._writers = []
        self._checked = set()
        self.store.init()

    def close(self):
        for _, process in self._paused:
            process.is_dead = True
        self._finish_all()
        self._stack.close()

    # Commands

    def put(self, key, size, skew=0, cues=()):
        number = len(self.registers.setdefault(key, Register()).writes)
        value = (f"{key}{number:03}".encode() * (size + number))[: size and size + number]

        def command():
            needs_a_file = any(event == ("truncate",) for _, _, event in cues)
            with tempfile.TemporaryFile() if needs_a_file else io.BytesIO() as source:
                self.world.process.source = source if needs_a_file else None
                source.write(value)
                source.seek(0)
                self.store.put(source, key)

        self._start(partial(self._write, key, value, command), skew, cues)

    def rm(self, key, skew=0, cues=()):
        self.registers.setdefault(key, Register())
        self._start(partial(self._write, key, None, partial(self.store.rm, key)), skew, cues)

    def get(self, key, cues=()):
        def command():
            register = self.registers.setdefault(key, Register())
            before, first = register.values, len(register.writes)
            with suppress(UnavailableError, DataLostError):
                value = self._read(key)
                allowed = before | {write.value for write in register.writes[first:]}
                assert value in allowed, f"{key} has a value that it may not"

        self._start(command, 0, cues)

    def repair(self, deep=False, cues=()):
        self._start(partial(self.store.repair, deep=deep), 0, cues, is_upkeep=True)

    def gc(self, age=0, cues=()):
        def command():
            with suppress(UnavailableError):
                self.store.gc(keep_replaced=age, abandon_after=age)

        self._start(command, 0, cues, is_upkeep=True)

    # Events

    def pause(self):
        self._paused.append((getcurrent(), self.world.process))
        getcurrent().parent.switch()

    def resume(self):
        """Let the command that has been paused the longest go on."""
        if self._paused:
            self._run(*self._paused.pop(0))

    def down(self, *indexes):
        """These nodes, and no others."""
        for index, node in enumerate(self.nodes):
            node.is_down = index in {i % len(self.nodes) for i in indexes}

    def wait(self, seconds):
        self.world.now += seconds
        for _, process in self._paused:  # The manual assumes that none of these stalls for an hour.
            process.is_dead |= process.is_upkeep and self.world.now - process.began > 3000

    def die(self):
        self.world.process.is_dead = True

    def lose_answer(self):
        self.world.process.loses_answer = True

    def truncate(self):
        if self.world.process.source:
            self.world.process.source.truncate(STRIPE)

    def empty(self, *indexes):
        for node in (self.nodes[index % len(self.nodes)] for index in indexes):
            if self._is_tolerated(node, set(node.held)):
                node.empty()

    def rot(self, indexes, choice, how):
        """Choice 0 is the last name on each node, which is its newest shard."""
        for node in (self.nodes[index % len(self.nodes)] for index in indexes):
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
        self._finish_all()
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
            if version := max((name.id for name in names if name.key == key), default=""):
                expected.update(parts(key, version, self._read(key)))
        for node in self.nodes:
            assert self._kept(node) == expected, "garbage is left, or a part is missing"
            assert all(map(node.has, expected)), "rot is left"

    def _finish_all(self):
        while self._paused:
            self.resume()

    def _kept(self, node):
        return {path for path in node.held if not path.endswith(".void")}

    def _check_readers(self):
        truth, down = self._truth, [node.is_down for node in self.nodes]
        live = [len(register.live) for register in self.registers.values()]
        if (situation := (self.world.changes, *down, *live)) in self._checked:
            return
        self._checked.add(situation)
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
        if not (all(p.has_a_spare for p in self._writers) and self._truth.can_spare(node, paths)):
            return False
        for process in self._writers:
            process.has_a_spare = False
        return True

    def _write(self, key, value, command):
        register, process = self.registers[key], self.world.process
        sound = sum(node.is_witness and not node.is_down for node in self.nodes)
        must_succeed = not process.cues and sound >= self.store._nodes.config.write_quorum
        before, write = register.values, register.begin(value, self.world.now)
        write.versions = process.versions
        self._writers.append(process)
        try:
            command()
            write.acknowledged = not process.is_dead
        except NotFoundError:
            later = {other.value for other in register.writes[register.writes.index(write) + 1 :]}
            assert None in before | later, f"rm does not find {key}"
            register.writes.remove(write)
        except StoreError as error:
            assert not must_succeed, f"a write fails: {error}"
        finally:
            self._writers.remove(process)
            write.ended = self.world.now

    def _read(self, key):
        try:
            self.store.get(key, buffer := io.BytesIO())
        except NotFoundError:
            return None
        return buffer.getvalue()

    def _start(self, command, skew, cues, is_upkeep=False):
        def run():
            with suppress(Died):
                command()

        actions = [(stage, count, partial(getattr(self, e[0]), *e[1:])) for stage, count, e in cues]
        self._run(greenlet(run), Process(skew, actions, self.world.now, is_upkeep))

    def _run(self, thread, process):
        self.world.now += 0.001
        outer, self.world.process = self.world.process, process
        thread.parent = getcurrent()
        try:
            thread.switch()
        finally:
            self.world.process = outer


@cache
def _config(k, m):
    code = {"k": k, "m": m, "construction": "mesh", "stripe_size": STRIPE}
    nodes = [{"endpoint": "http://127.0.0.1:1", "bucket": f"node-{i}"} for i in range(k + m)]
    return {"code": code, "network": {"attempts": 1, "connections": 1}, "node": nodes}
