"""Runs commands that pause, interleave and die, on nodes that fail."""

import math
import traceback
from contextlib import ExitStack, suppress
from functools import cache, partial

from greenlet import getcurrent, greenlet

from coopmsr_s3 import Store
from coopmsr_s3._catalog.commits import Write
from coopmsr_s3._catalog.succession import base, writing
from coopmsr_s3._config import parse_config
from coopmsr_s3._places.nodes import Nodes
from tests.coopmsr_s3.model.memory import MemoryBucket
from tests.coopmsr_s3.model.reference import Register
from tests.coopmsr_s3.model.truth import Truth
from tests.coopmsr_s3.model.world import Died, FailingBucket, Process, World

STRIPE = 4096
FOLDER = "d"
KEYS = A, B = "d/a", "d/b"
BUCKET = "d/"
"""The key that makes the folder a bucket of the gateway's."""
_LONGEST_STALL = 3000
_COMMITTING = (Write.commit, base.complete, writing._commit_for_a_rival)


class Stage:
    """A command takes `cues`, each a stage, a count and an event. An event is the name of one of
    these methods, and its arguments. With `forgets`, gc keeps no tombstone that it need not.
    A store that is `serving` takes the gateway's short cuts.
    """

    def __init__(self, k, m, node_skew=0, forgets=False, serving=False, buckets=None):
        self.world = World()
        self.forgets = forgets
        self.registers = {key: Register() for key in (*KEYS, BUCKET)}
        self._stack = ExitStack()
        self._stack.enter_context(self.world.installed())
        buckets = buckets or [MemoryBucket(page_size=5) for _ in range(k + m)]
        skews = [-node_skew] + [node_skew] * (k + m - 1)
        pairs = zip(buckets, skews, strict=True)
        self.nodes = [FailingBucket(self.world, *pair, writes_soon=serving) for pair in pairs]
        self.config = config_of(k, m, k + m)
        self.store = self._new_store(serving)
        self.truth = Truth(k, m, self.world, self.nodes, self.registers)
        self.world.is_being_cancelled = self.truth.is_being_cancelled
        self.was_damaged = self.was_purged = False
        self._paused = []
        self._writers = []

    def close(self):
        for _, process in self._paused:
            process.is_dead = True
        self.finish_all()
        self._stack.close()

    def pause(self):
        self.world.process.paused = self.world.now
        self._paused.append((getcurrent(), self.world.process))
        getcurrent().parent.switch()

    def resume(self, place=0):
        """Let the command that has been paused the longest go on, or with -1 the shortest."""
        if self._paused:
            self._run(*self._paused.pop(place))

    def finish_all(self):
        while self._paused:
            self.resume()

    def down(self, *indexes):
        """These nodes, and no others."""
        for node in self.nodes:
            node.is_cut_off = node in self._pick(indexes)

    def fill(self, *indexes):
        """These nodes, and no others, have no room."""
        for node in self.nodes:
            node.is_full = node in self._pick(indexes)

    def fail_once(self, *indexes):
        """Each fails the next request of this command, and is back for the one after."""
        self.world.process.failing.update(self._pick(indexes))

    def wait(self, seconds):
        """The manual sets two limits on how long a command may stall."""
        self.world.now += seconds
        for thread, process in self._paused:
            if process.is_upkeep:
                process.is_dead |= self.world.now - process.began > _LONGEST_STALL
            elif process.stage == "offer" or (self.forgets and _is_committing(thread)):
                process.is_dead |= self.world.now - process.paused > _LONGEST_STALL

    def reseed(self, seed):
        self.world.random.seed(seed)

    def die(self):
        self.world.process.is_dead = True

    def lose_answer(self):
        self.world.process.loses_answer = True

    def truncate(self):
        if self.world.process.source:
            self.world.process.source.truncate(STRIPE)

    def empty(self, *indexes):
        for node in self._pick(indexes):
            if self._is_tolerated(node, set(node.held), is_rot=False):
                node.lose(set(node.held))
        self._note_lost_commits()

    def crack(self, indexes, choice, count):
        """Their indexes are damaged. Each fails every request until it is mended."""
        for node in self._pick(indexes):
            lost = node.lost_in_mending(choice, count)
            if node.held and self._is_tolerated(node, lost, is_rot=False):
                node.lose(lost)
                node.is_damaged = True
        self._note_lost_commits()

    def _note_lost_commits(self):
        # Time alone orders a running write whose only commits have gone, even if it was read. A
        # conditional writer may be completing a failed one, which then runs again.
        for key, own in (pair for process in self._writers for pair in process.writes.items()):
            for write in self.registers[key].live:
                is_gone = not any(self.truth.count(commit.path) for commit in write.commits)
                is_running = write is own or (own.expects and write.commits)
                if is_running and is_gone and not write.acknowledged:
                    write.ended = math.inf

    def rot(self, indexes, choice, how):
        """Choice 0 is the last name on each node, which is its newest shard."""
        for node in self._pick(indexes):
            if paths := sorted(path for path, stored in node.held.items() if stored.content):
                path = paths[-1 - choice % len(paths)]
                if self._is_tolerated(node, {path}, is_rot=True):
                    node.spoil(path, how)

    def _new_store(self, serving):
        nodes = _ForgivingNodes(self.config, self.nodes, serving=serving)
        return self._stack.enter_context(_ModelStore(nodes))

    def _pick(self, indexes):
        return [self.nodes[index % len(self.nodes)] for index in indexes]

    def _is_tolerated(self, node, paths, is_rot):
        if not all(process.has_a_spare for process in self._writers):
            return False
        if not self.truth.can_spare(node, paths, is_rot=is_rot):
            return False
        for process in self._writers:
            process.has_a_spare = False
        self.was_damaged = True
        return True

    def _start(self, command, cues, **traits):
        def run():
            with suppress(Died):
                command()

        actions = [(stage, count, partial(getattr(self, e[0]), *e[1:])) for stage, count, e in cues]
        self._run(greenlet(run), Process(cues=actions, began=self.world.now, **traits))

    def _run(self, thread, process):
        self.world.now += 0.001
        outer, self.world.process = self.world.process, process
        thread.parent = getcurrent()
        try:
            thread.switch()
        finally:
            self.world.process = outer


class _ForgivingNodes(Nodes):
    """A node that is back takes part at once. When serving, that would take up to a second."""

    def start_afresh(self, nodes, *, remembering):
        for node in nodes:
            node.forget_failures()
        return []


class _ModelStore(Store):
    def __init__(self, nodes):
        self._nodes, self._notify = nodes, None


def _is_committing(thread):
    running = {frame.f_code for frame, _ in traceback.walk_stack(thread.gr_frame)}
    return any(function.__code__ in running for function in _COMMITTING)


@cache
def config_of(k, m, count):
    code = {"k": k, "m": m, "construction": "mesh", "stripe_size": STRIPE}
    nodes = [{"endpoint": "http://127.0.0.1:1", "bucket": f"node-{i}"} for i in range(count)]
    return parse_config({"code": code, "network": {"attempts": 1, "connections": 1}, "node": nodes})
