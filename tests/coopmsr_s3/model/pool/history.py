"""The steps that change a pool, and the clients that lag behind them."""

import sys
from contextlib import suppress
from functools import partial, partialmethod

import pytest

from coopmsr_s3 import ArgumentError, ConfigError, UnavailableError
from coopmsr_s3._format import layouts
from coopmsr_s3._format.layouts import nodes_in
from coopmsr_s3._format.names import LABEL, parse_name
from coopmsr_s3._objects.sending import StripeBuffer
from coopmsr_s3._places import nodes as places
from coopmsr_s3._places.lease import Lease
from coopmsr_s3._upkeep.gc import strays
from coopmsr_s3._upkeep.gc.deleting import Deleter
from tests.coopmsr_s3.model import history
from tests.coopmsr_s3.model.memory import MemoryBucket
from tests.coopmsr_s3.model.pool.truth import PoolBucket, PoolTruth
from tests.coopmsr_s3.model.stage import A, config_of

PARTITIONS = 3


class PoolHistory(history.History):
    """There are two clients, and each rebalance is a process of its own. Nodes go by their
    numbers, from either end.
    """

    def __init__(self, k, m, node_skew=0, forgets=False, serving=False, buckets=None):
        super().__init__(k, m, node_skew, forgets, serving)
        self._skew, self._serving = node_skew, serving
        self._undisturbed, self._config_lagged = set(), False
        self.nodes = []
        self.truth = PoolTruth(k, m, self.world, self.nodes, self.registers)
        self.world.is_being_cancelled = self.truth.is_being_cancelled
        self._watch_the_store()
        self._add_nodes(k + m)
        self._clients = [self._new_store(serving) for _ in range(2)]
        self.use(0)

    def start(self, extra, format=3, size=None, race=()):
        """With `extra` nodes, it is a pool from its start."""
        self.add(extra)
        self.init(3 if extra else format, size, race)

    def use(self, client):
        """The other goes stale meanwhile."""
        self.store = self._clients[client]
        self.truth.known = len(self.store._nodes)
        self.world.changes[None] += 1

    def add(self, count=1, reloading=(0, 1)):
        self._add_nodes(count)
        self._config_lagged |= len(reloading) < len(self._clients)
        for client in reloading:
            self.reload(client)

    def reload(self, client):
        self._clients[client]._nodes.reconfigure(self.config)
        self.use(self._clients.index(self.store))

    def lose(self, *indexes):
        """These nodes are gone, and the next rebalance drops them."""
        for node in self._pick(indexes):
            if self._is_tolerated(node, {LABEL, *node.held}, is_rot=False):
                self._doom(node, set(node.held))
                node.is_gone = node.is_condemned = True
                self.world.changes[None] += 1
        self._note_lost_commits()

    def come_back(self):
        """With all that they held. A write can do without one node that is then dropped."""
        gone = [node for node in self.nodes if node.is_gone]
        seated = {node for places in self.truth.partitions() for p in places for node in p.nodes}
        is_one_back = any(node.is_condemned and not node.is_gone for node in seated)
        for node in gone:
            if node not in seated or not (is_one_back or self._writers):
                node.is_gone, is_one_back = False, is_one_back or node in seated
        self.world.changes[None] += 1

    def rebalance(self, drain=(), cues=(), lacking=0):
        """Its config may be `lacking` the last nodes."""
        drain = [node.number for node in self._pick(drain) if not node.is_condemned]
        drop = [node.number for node in self.nodes if node.is_condemned]
        store, count = self._new_store(False), max(len(self.nodes) - lacking, self.config.n)
        store._nodes.reconfigure(config_of(self.config.code.k, self.config.code.m, count))

        def command():
            is_sound = all(n.is_witness and not (n.is_down or n.is_full) for n in self.nodes)
            must_finish = is_sound and not (cues or self.was_damaged or self.was_purged)
            with suppress(ArgumentError, ConfigError):
                try:
                    report = store.rebalance(drain=drain, drop=drop)
                except UnavailableError as error:
                    assert not must_finish, f"a rebalance fails: {error}"
                else:
                    assert report.finished or not must_finish, "a rebalance does not finish"

        self._start(command, cues, is_upkeep=True)

    def drain(self, number, cues=()):
        self.rebalance((number,), cues)

    def rot_newest(self, *numbers):
        self.rot(numbers, 0, "flipped")

    def at(self, places, step, *arguments, end=0):
        """Take the step with the nodes that have these places of the first key."""
        row = self.truth.layouts[-1].row_of(A)
        getattr(self, step)(*(row[place].nodes[end] for place in places), *arguments)

    at_source = partialmethod(at, end=-1)

    def check(self):
        """Until something is damaged, a write is on as many places as when it was acknowledged."""
        super().check()
        for key, register in () if self.was_damaged or self.was_purged else self.registers.items():
            write, *others = register.live
            for commit in write.commits if write.value is not None and not others else ():
                needed = self.config.n if write in self._undisturbed else self.config.write_quorum
                for path in commit.paths:
                    copies = sum(place.has(path) for place in self.truth.places(key))
                    assert copies >= needed, f"{key} has too few copies"

    def _acknowledge(self, key, write):
        has_its_own_shards = write.traces and not any(c.indexes for c in write.commits)
        # A node that rests after another command's failure is missed with no request.
        has_one_resting = any(node.read_failure or node.write_failure for node in self.store._nodes)
        has_met_a_failure = self.world.process.has_met_a_failure or has_one_resting
        if has_its_own_shards and not (has_met_a_failure or self._config_lagged):
            self._undisturbed.add(write)
        super()._acknowledge(key, write)

    def _mend_nodes(self):
        """A node whose drop was refused is brought back, as the refusal advises."""
        for node in self.nodes:
            node.is_gone = node.is_condemned = False
            node.doomed.clear()
        self.reload(self._clients.index(self.store))
        for attempt in range(3):
            report = self.store.repair(deep=True)
            with suppress(UnavailableError):
                if self.store.rebalance().finished:
                    break
            for key in sorted({p.key for p in report.problems if p.key} & self.registers.keys()):
                self.put(key, 1) if self.truth.may_fail(key) and not attempt else None
        assert self.store.rebalance().finished, "a rebalance does not finish"
        self.wait(7200)  # What has moved is young again.

    def _expected_on_each(self, paths):
        layout = self.truth.layouts[-1]
        for number in layout.present:
            own = (paths[key] for key in paths if number in nodes_in(layout.row_of(key)))
            stamps = [str(layout.stamp_of(number))] if layout.epoch else []
            yield self.nodes[number], {LABEL, *stamps}.union(*own)
        for key in paths:
            assert all(p.has(path) for p in self.truth.places(key) for path in paths[key]), (
                "a node has another place's shard"
            )

    def _is_tolerated(self, node, paths, is_rot):
        is_one_back = any(other.is_condemned and not other.is_gone for other in self.nodes)
        if (is_one_back and self._writers) or not super()._is_tolerated(node, paths, is_rot):
            return False
        self._doom(node, paths)
        if not all(map(parse_name, paths - {LABEL})):
            self.truth.hurt.add(node)
        return True

    def _doom(self, node, paths):
        """A move may have been found finished, and then ends on its new node."""
        for path in filter(parse_name, paths):
            for place in self.truth.places(parse_name(path).key):
                for other in place.nodes if node in place.new_nodes else ():
                    other.doomed.update([path] if other is not node and path in other.held else [])

    def _add_nodes(self, count):
        for number in range(len(self.nodes), len(self.nodes) + count):
            place = self.world, MemoryBucket(page_size=5), self._skew if number else -self._skew
            self.nodes.append(PoolBucket(self.truth, number, *place, writes_soon=self._serving))
        self.config = config_of(self.config.code.k, self.config.code.m, len(self.nodes))

    def _watch_the_store(self):
        truth, world = self.truth, self.world
        patch = self._stack.enter_context(pytest.MonkeyPatch.context())
        describe, adopt, delete_from = StripeBuffer.describe, Lease.adopt, Deleter.delete_from

        def note_checksums(buffer, name, size):
            truth.checksums[str(name)] = (stripe := describe(buffer, name, size)).checksums
            return stripe

        def note_layout(lease, layout):
            truth.note_layout(layout)
            adopt(lease, layout)

        def note_deletions(deleter, *request):
            world.process.frees_strays = sys._getframe(1).f_code is strays.free_strays.__code__
            try:
                return delete_from(deleter, *request)
            finally:
                world.process.frees_strays = False

        patch.setattr(layouts, "PARTITIONS", PARTITIONS)
        patch.setattr(places, "open_buckets", lambda config: self.nodes[: len(config.node)])
        patch.setattr(StripeBuffer, "describe", note_checksums)
        patch.setattr(Lease, "adopt", note_layout)
        patch.setattr(Deleter, "delete_from", note_deletions)


replay = partial(history.replay, kind=PoolHistory)
