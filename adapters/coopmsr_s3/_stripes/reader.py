"""Reads bytes of a stripe: from their own shards if it can, else by the cheapest way round."""

from collections.abc import Collection

from coopmsr_s3._catalog.members.attendance import PATIENCE, unreachable
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import PUT_AGAIN, DataLostError, UnavailableError
from coopmsr_s3._node.bucket import Span
from coopmsr_s3._node.node import LEFT_BEHIND
from coopmsr_s3._stripes.bands import Band
from coopmsr_s3._stripes.passage import Passage
from coopmsr_s3._stripes.supply import ShardSupply

_NOTHING = memoryview(b"")


class StripeReader:
    """Fetches the next bytes of a passage, up to `last`. A slow node is not waited for, nor given
    up on. `avoided` is shared with the readers of the object's other stripes.

    A shard that is missing or lags is *troubled*. Going round it takes memory, so the reader's
    owner decides: it has a band rebuilt, or sets `may_read_whole`. From then on the reader uses
    bands while they are cheaper, and else computes the bytes from any k whole shards.
    """

    def __init__(self, roster: Roster, passage: Passage, last: int, avoided: set[int]) -> None:
        roster.catch_up()  # A long get outlasts the nodes that it began on.
        self.passage, self.last = passage, last
        self.may_read_whole = False
        self._roster, self._stripe, self._avoided = roster, passage.stripe, avoided
        self._wanted = passage.spans(passage.asked, last)
        """What is still to be returned of each shard."""
        blocks = map(passage.blocks_of, self._wanted.values())
        self._direct_size = sum(end - first for first, end in blocks)
        self._supply = ShardSupply(roster, passage, avoided)
        self._troubled = self._wanted.keys() & avoided
        self._has_asked_for_spares = False

    @property
    def held(self) -> int:
        """The most bytes that it holds, but for a band of its owner's."""
        return self.passage.whole_size if self.may_read_whole else self._direct_size

    @property
    def is_troubled(self) -> bool:
        return bool(self._troubled)

    @property
    def is_done(self) -> bool:
        return not self._wanted

    def start(self) -> None:
        if not self.may_read_whole:
            self._troubled.intersection_update(self._shunned)
        needs_spares = self.may_read_whole and self._troubled and not self.cheaper_band()
        for node, span in self._wanted.items():
            if node not in self._troubled:
                self._supply.ask(node, None if needs_spares else span)
        if needs_spares:
            self._ask_for_spares(lagging=set())

    def read(self) -> memoryview | None:
        """The next bytes, which are empty if it is worth asking again. None if a shard is troubled
        and it may not read whole ones.
        """
        supply, (node, span) = self._supply, next(iter(self._wanted.items()))
        supply.take_finished()
        if piece := supply.verified(node, span):
            return self._passing(piece)
        lagging = supply.lagging(PATIENCE)
        self._roster.note_late(lagging, PATIENCE / 4)
        self._avoided |= lagging
        self.passage.failing |= lagging
        self._troubled = supply.troubled(self._wanted, lagging)
        if self._troubled:
            if not self.may_read_whole:
                return None
            is_checking = self.passage.suspects & supply.coming_whole() - lagging
            if len(supply.whole()) >= self._stripe.code.k and not is_checking:
                self.passage.suspects.clear()
                supply.compute(list(self._troubled))
                return _NOTHING
            if band := self.cheaper_band():
                return self.read_by(band)
            self._ask_for_spares(lagging)
            if supply.is_idle and node in self._troubled:
                raise self._shortage()
        return self._wait()

    def read_by(self, band: Band) -> memoryview:
        """Like `read`, given the band for the first troubled shard."""
        if next(iter(self._wanted)) not in self._troubled:
            return self._wait()
        piece, errors = band.rebuild(self._roster.nodes, PATIENCE)
        for index, error in errors.items():
            self._supply.note_error(index, error)
        if not (piece or errors):
            self.passage.may_use_bands, self.passage.suspects = False, band.helpers
        return self._passing(piece) if piece else _NOTHING

    def cheaper_band(self) -> Band | None:
        """The band for the first troubled shard, if bands cost less than k whole shards."""
        if not (gone := self._gone(self._avoided)):
            return None
        stripe, lost = self._stripe, sorted(self._troubled)
        at_hand = len((self._supply.whole().keys() | self._supply.coming_whole()) - gone)
        if at_hand >= stripe.code.k:
            return None
        bands = [Band(stripe, node, *self._wanted[node], gone - {node}) for node in lost]
        saves = sum(band.cost for band in bands) < (stripe.code.k - at_hand) * stripe.shard_size
        return bands[0] if saves else None

    def band_within(self, most_held: int) -> Band | None:
        """The band for the first troubled shard, whatever it costs, if there can be one."""
        if not (gone := self._gone(self._shunned)):
            return None
        node = min(self._troubled)
        return Band(self._stripe, node, *self._wanted[node], gone - {node}, most_held=most_held)

    def report_laggards(self) -> None:
        for index in self._supply.lagging(PATIENCE):
            self._roster.log.add(unreachable(self._roster.nodes[index], LEFT_BEHIND))

    def close(self) -> None:
        self._supply.close()

    @property
    def _shunned(self) -> Collection[int]:
        """Over many stripes, more nodes may have had a fault than one stripe can do without."""
        is_too_many = len(self._avoided) > self._stripe.code.m
        return self.passage.failing if is_too_many else self._avoided

    def _gone(self, shunned: Collection[int]) -> set[int] | None:
        """The nodes that a band must do without, if it can."""
        gone = self._troubled.union(shunned)
        is_possible = self.passage.may_use_bands and len(gone) <= self._stripe.code.m
        return gone if is_possible and not self._has_asked_for_spares else None

    def _passing(self, piece: memoryview) -> memoryview:
        node, (start, end) = next(iter(self._wanted.items()))
        self._wanted[node] = Span(start + len(piece), end)
        if start + len(piece) == end:
            del self._wanted[node]
        return piece

    def _wait(self) -> memoryview:
        self._supply.wait(PATIENCE / 8)
        return _NOTHING

    def _ask_for_spares(self, lagging: set[int]) -> None:
        """Ask for whole shards, until the troubled ones or any k are to be expected."""
        supply, avoided, troubled = self._supply, self._avoided, self._troubled
        for node in self.passage.suspects.intersection(supply.untried()):
            self._has_asked_for_spares = True
            supply.ask(node)
        expected = supply.whole().keys() | (supply.coming_whole() - lagging)
        for node in sorted(supply.untried(), key=lambda i: (i in avoided, i not in troubled, i)):
            if len(expected) >= self._stripe.code.k or expected >= troubled:
                return
            self._has_asked_for_spares = True
            supply.ask(node)
            expected.add(node)

    def _shortage(self) -> Exception:
        good, k, failures = len(self._supply.whole()), self._stripe.code.k, self._supply.failures()
        shortage = f"{self._stripe} needs {k} good shards, and has {good}"
        if good + len(failures) >= k:
            index, cause = min(failures.items())
            nodes, first = self._roster.name(failures), self._roster.name([index]).capitalize()
            return UnavailableError(f"{shortage} without {nodes}. {first} {cause}")
        return DataLostError(f"{shortage}. {PUT_AGAIN}")
