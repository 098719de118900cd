"""Rebuilds and verifies shards. In-process repair and Dask workers both run this.

download ranges -> rebuild -> verify -> upload
      |                         |
      | a helper fails:         | wrong checksum: read every shard whole, name the bad ones,
      | plan again without it   | and rebuild them all from k good ones
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass

from coopmsr import Newcomer, RepairPlan
from coopmsr_s3._catalog.members.following import is_still_held
from coopmsr_s3._config import Config
from coopmsr_s3._errors import Absent, Damaged, DataLostError, NodeFailure, Unreadable
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Meter, Throttle
from coopmsr_s3._node.threads import DownloadPause, MemoryBudget
from coopmsr_s3._places.nodes import Nodes
from coopmsr_s3._places.places import MovingPlace, Place, Places
from coopmsr_s3._reports import Problem
from coopmsr_s3._stripes.ranges import fetch_ranges
from coopmsr_s3._stripes.shards import misplaced, read_verified, reconstruct_verified, shard_problem
from coopmsr_s3._upkeep.stripe_state import StripeState

_STRIPES_AT_ONCE = 16
_DOWNLOAD_BYTES = 96 << 20
_UPLOAD_BYTES = 64 << 20
_NODES_PER_SHARE, _MOST_SHARES = 4, 8

_Shards = dict[int, memoryview]


def breadth_of(config: Config) -> int:
    """How many times as much a job takes on at once. A stripe has only some of a pool's nodes."""
    return min(-(-len(config.node) // _NODES_PER_SHARE), _MOST_SHARES) if config.is_a_pool else 1


@dataclass
class WaitingNewcomer:
    """A newcomer between sending its message and receiving its partner's."""

    state: StripeState
    newcomer: Newcomer
    data: _Shards | None = None
    message: bytes | None = None


class StripeRepairer:
    """Safe under threads. A stripe keeps its place in the download budget until it has one in the
    upload budget, so the stages of different stripes overlap while memory stays fixed. During its
    arithmetic the next download gets only a head start, so two stripes' reads are never held whole.
    """

    def __init__(
        self, nodes: Nodes, *, writes: bool, merge_gap: int, throttle: Throttle | None
    ) -> None:
        self._nodes = nodes
        self._writes = writes
        self._merge_gap = merge_gap
        self._throttle = throttle
        shares = breadth_of(nodes.config)
        self.stripes_at_once = _STRIPES_AT_ONCE * shares
        self._download_bytes = _DOWNLOAD_BYTES * shares
        self._download_budget = MemoryBudget(self._download_bytes)
        self._upload_budget = MemoryBudget(_UPLOAD_BYTES * shares)
        self._arithmetic = DownloadPause()

    def repair(self, state: StripeState) -> StripeState:
        """Do all that can be done for a stripe in this process."""
        if state.to_copy is not None:
            self._copy(state, state.to_copy)
        while True:  # Each pass finishes, or learns of a bad or unreachable node.
            self._leave_out_resting(state, state.targets)
            if state.needs_audit:
                self._audit(state)
            elif self._writes and (plan := state.plan()):
                self._follow_plan(state, plan)
                continue
            return state

    def begin(self, state: StripeState, node: int) -> WaitingNewcomer:
        """One newcomer's work up to its message, which is None if a helper failed."""
        plan = state.plan()
        assert plan
        state, newcomer = state.fork(), plan.newcomers[node]
        self._leave_out_resting(state, [node])
        waiting = WaitingNewcomer(state, newcomer)
        with self._download_budget.hold(newcomer.bytes_read):
            waiting.data = self._read_helpers(state, newcomer) if node in state.targets else None
        if waiting.data is not None:
            waiting.message = newcomer.message(waiting.data)
            if not plan.newcomers[newcomer.partner].message_size:  # It need not keep its reads.
                self.finish(waiting, b"")
        return waiting

    def finish(self, waiting: WaitingNewcomer, message: bytes | None) -> StripeState:
        """The rest of a newcomer's work. Whatever it leaves undone is for `repair`."""
        state, newcomer = waiting.state, waiting.newcomer
        if waiting.data is not None and message is not None:
            state.work.bytes_exchanged += len(message)
            with self._upload_budget.hold(state.stripe.shard_size):
                shard = allocate(state.stripe.shard_size)
                newcomer.finish(waiting.data, message, out=shard)
                waiting.data = None
                self._upload(state, _verified(state, {newcomer.node: shard}))
        return state

    def _places(self, state: StripeState) -> Places:
        return self._nodes.places(state.row)

    def _copy(self, state: StripeState, index: int) -> None:
        """If the previous node's is bad, it is left to be rebuilt."""
        place, stripe = self._places(state)[index], state.stripe
        assert isinstance(place, MovingPlace)
        with self._upload_budget.hold(stripe.shard_size):
            try:
                if not (state.seems_copied and self._is_good_on(state, place.target)):
                    with place.blaming_the_previous():
                        position, shard = self._read_from(state, place.source)
                    if position != index:
                        state.needs_audit = True  # It may be the only one of its kind.
                        raise Damaged(misplaced(place.source, position))
                    if not self._is_still_there(state):
                        return
                    place.pool.submit(place.node.write, stripe.name, shard).result()
                    state.work.was_copied = True
                state.bad.discard(index)
            except (Damaged, Unreadable) as error:
                self._record(state, index, error, place.source)
            except NodeFailure as failure:
                self._record(state, index, failure)
                return
        state.to_copy = None

    def _is_good_on(self, state: StripeState, node: Place) -> bool:
        try:
            return self._read_from(state, node)[0] == node.index
        except (Damaged, Unreadable) as error:
            state.work.problems.append(shard_problem(node, state.stripe, error))
            return False

    def _read_from(self, state: StripeState, node: Place) -> tuple[int, memoryview]:
        meter = Meter(self._throttle, patient=True)
        return node.pool.submit(read_verified, node, state.stripe, meter).result()

    def _is_still_there(self, state: StripeState) -> bool:
        if not is_still_held(self._nodes, state.stripe.name.key, state.row):
            state.scope = frozenset()
        return bool(state.scope)

    def _leave_out_resting(self, state: StripeState, targets: Sequence[int]) -> None:
        for index in targets:
            if failure := self._places(state)[index].write_failure:
                self._record(state, index, failure)

    def _follow_plan(self, state: StripeState, plan: RepairPlan) -> None:
        with ExitStack() as upload_place, ExitStack() as arithmetic:
            with self._download_budget.hold(plan.bytes_read):
                fetched = self._read_helpers(state, plan)
                if fetched is None:
                    return
                upload_place.enter_context(
                    self._upload_budget.hold(len(plan.lost) * plan.shard_size)
                )
                if 2 * plan.bytes_read > self._download_bytes:
                    arithmetic.enter_context(self._arithmetic.hold())
            shards = _rebuild(plan, fetched)
            state.work.bytes_exchanged += plan.bytes_exchanged
            arithmetic.close()
            self._upload(state, _verified(state, shards))

    def _read_helpers(self, state: StripeState, reader: Newcomer | RepairPlan) -> _Shards | None:
        """None if a helper failed."""
        meter = Meter(self._throttle, self._arithmetic, patient=state.spare < 1)
        reads, places = reader.reads, self._places(state)
        fetched, errors = fetch_ranges(places, state.stripe, reads, self._merge_gap, meter)
        _count(state, meter)
        for index, error in errors.items():
            self._record(state, index, error)
        for index in reads:
            if places[index].honours_ranges is False:
                text = f"{places[index]} ignores Range, so its shards are read whole"
                state.work.problems.append(Problem("warning", text, nodes=places.numbers([index])))
        return None if errors else fetched

    def _audit(self, state: StripeState) -> None:
        stripe, meter = state.stripe, Meter(self._throttle, patient=state.spare < 1)
        state.needs_audit = False
        with self._download_budget.hold(stripe.code.n * stripe.shard_size):
            shards = self._read_whole(state, meter)
            _count(state, meter)
            if not state.targets or state.spare < 0:
                return
            try:
                shards = reconstruct_verified(stripe, shards, state.targets)
            except DataLostError:
                state.contradicted = True
                return
            if not self._writes:
                return
            self._upload(state, {i: shard for i, shard in shards.items() if i not in state.strays})
            # Overwriting a stray destroys a good shard, so it comes last, and never costs the k-th.
            for index in shards.keys() & state.strays.keys():
                others = (position for i, position in state.strays.items() if i != index)
                if len(state.holders.union(others, [index])) >= stripe.code.k:
                    self._upload(state, {index: shards[index]})

    def _read_whole(self, state: StripeState, meter: Meter) -> _Shards:
        reads = {
            index: {
                side: side.pool.submit(read_verified, side, state.stripe, meter)
                for side in self._places(state)[index].sides
            }
            for index in sorted(state.holders)
        }
        shards: _Shards = {}
        for index, by_side in reads.items():
            held, errors = _sort_out(by_side)
            for side, error in errors.items():
                self._record(state, index, error, side)
            if held and errors:
                state.strays[index] = index if index in held else min(held)
            shards |= held
        return shards

    def _upload(self, state: StripeState, shards: _Shards) -> None:
        if not (shards and self._is_still_there(state)):
            return
        places, name = self._places(state), state.stripe.name
        writes = {i: places[i].pool.submit(places[i].restore, name, shards[i]) for i in shards}
        for index, write in writes.items():
            state.strays.pop(index, None)  # Even a write that failed may have replaced it.
            if isinstance(error := write.exception(), NodeFailure):
                self._record(state, index, error)
            else:
                write.result()
                state.bad.discard(index)
                state.work.rebuilt.add(index)

    def _record(
        self,
        state: StripeState,
        index: int,
        error: Damaged | NodeFailure,
        node: Place | None = None,
    ) -> None:
        if isinstance(error, Damaged | Unreadable):
            state.bad.add(index)
            state.unreadable.update([index] if isinstance(error, Unreadable) else ())
        else:
            state.unreachable[index] = error.copy()
        node = node or self._places(state)[index]
        state.work.problems.append(shard_problem(node, state.stripe, error))


def _sort_out(
    reads: Mapping[Place, Future[tuple[int, memoryview]]],
) -> tuple[_Shards, dict[Place, Damaged | NodeFailure]]:
    """The shards that one place holds, and what is wrong with it. One of a move's two nodes may
    lack the shard. But neither may have a bad one, since either may get the place.
    """
    held: _Shards = {}
    errors: dict[Place, Damaged | NodeFailure] = {}
    for side, read in reads.items():
        if isinstance(error := read.exception(), Damaged | NodeFailure):
            errors[side] = error
            continue
        position, held[position] = read.result()
        if position != side.index:
            errors[side] = Damaged(misplaced(side, position))
    telling = {side: error for side, error in errors.items() if not isinstance(error, Absent)}
    return held, telling if held or telling else errors


def _rebuild(plan: RepairPlan, fetched: _Shards) -> _Shards:
    """One pass gives both shards of a pair, in two thirds of the time of two newcomers' work.
    Empties `fetched`, so that the reads are freed before the upload.
    """
    shards = {index: allocate(plan.shard_size) for index in plan.lost}
    plan.rebuild(fetched, out=shards)
    fetched.clear()
    return shards


def _verified(state: StripeState, shards: _Shards) -> _Shards:
    good = {i: shard for i, shard in shards.items() if checksum(shard) == state.stripe.checksums[i]}
    state.needs_audit |= len(good) < len(shards)
    return good


def _count(state: StripeState, meter: Meter) -> None:
    state.work.bytes_read += meter.received
    state.work.requests += meter.requests
