"""Reads bytes of a stripe: from their own shards if it can, else by the cheapest way round."""

from collections.abc import Iterable, Iterator

from coopmsr_s3._catalog.members.roster import PATIENCE, Roster, name_nodes, unreachable
from coopmsr_s3._errors import PUT_AGAIN, DataLostError, UnavailableError
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.bucket import Span
from coopmsr_s3._node.node import LEFT_BEHIND
from coopmsr_s3._stripes.bands import Band
from coopmsr_s3._stripes.supply import ShardSupply


class StripeReader:
    """Starts to fetch bytes `first` to `last` at once. A slow node is not waited for, nor given up
    on. `avoided` is shared with the readers of the object's other stripes.

    A shard that is missing or lags is *troubled*. Its bytes are rebuilt from a band while that is
    cheaper, and else computed from any k whole shards.
    """

    def __init__(
        self, roster: Roster, stripe: Stripe, first: int, last: int, avoided: set[int]
    ) -> None:
        size = stripe.shard_size
        self._roster, self._stripe, self._avoided = roster, stripe, avoided
        self._wanted = {
            node: Span(max(0, first - node * size), min(size, last - node * size))
            for node in range(first // size, -(-last // size))
        }
        """What is still to be returned of each shard."""
        self._supply = ShardSupply(roster, stripe, avoided)
        self._may_use_bands = bool(stripe.table)
        direct = [node for node in self._wanted if node not in avoided]
        if len(direct) < len(self._wanted):
            self._may_use_bands = bool(self._band(self._wanted.keys() - direct))
        for node in direct:
            self._supply.ask(node, self._wanted[node] if self._may_use_bands else None)
        if not self._may_use_bands:
            self._ask_for_spares(self._wanted.keys() - direct, lagging=set())

    def __iter__(self) -> Iterator[memoryview]:
        for node in list(self._wanted):
            start, end = self._wanted[node]
            while start < end:
                piece = self._next_piece(node)
                start += len(piece)
                self._wanted[node] = Span(start, end)
                yield piece
            del self._wanted[node]
        for index in self._supply.lagging(PATIENCE):
            self._roster.log.add(unreachable(self._roster.nodes[index], LEFT_BEHIND))

    def close(self) -> None:
        self._supply.close()

    def _next_piece(self, node: int) -> memoryview:
        supply = self._supply
        while True:
            supply.take_finished()
            if piece := supply.verified(node, self._wanted[node]):
                return piece
            lagging = supply.lagging(PATIENCE)
            self._avoided |= lagging
            troubled = supply.troubled(self._wanted, lagging)
            if troubled and len(supply.whole()) >= self._stripe.code.k:
                supply.compute(list(troubled))
                continue
            if not (troubled and self._band(troubled)):
                self._ask_for_spares(troubled, lagging)
            elif node in troubled:
                if rebuilt := self._rebuild(node):
                    return rebuilt
                continue
            if supply.is_idle and node in troubled:
                raise self._shortage()
            supply.wait(PATIENCE / 8)

    def _band(self, troubled: Iterable[int]) -> Band | None:
        """The band for the first of these shards, if bands cost less than k whole shards."""
        stripe, lost = self._stripe, sorted(troubled)
        gone = self._avoided.union(lost)
        if not self._may_use_bands or len(gone) > stripe.code.m:
            return None
        at_hand = len((self._supply.whole().keys() | self._supply.coming_whole()) - gone)
        bands = [Band(stripe, node, *self._wanted[node], gone - {node}) for node in lost]
        saves = sum(band.cost for band in bands) < (stripe.code.k - at_hand) * stripe.shard_size
        return bands[0] if saves else None

    def _rebuild(self, node: int) -> memoryview | None:
        band = self._band([node])
        piece, errors = band.rebuild(self._roster.nodes) if band else (None, {})
        for index, error in errors.items():
            self._supply.note_error(index, error)
        self._may_use_bands = bool(piece or errors)
        return piece

    def _ask_for_spares(self, troubled: set[int], lagging: set[int]) -> None:
        """Ask for whole shards, until the troubled ones or any k are to be expected."""
        if not troubled:
            return
        supply, avoided = self._supply, self._avoided
        expected = supply.whole().keys() | (supply.coming_whole() - lagging)
        for node in sorted(supply.untried(), key=lambda i: (i in avoided, i not in troubled, i)):
            if len(expected) >= self._stripe.code.k or expected >= troubled:
                return
            self._may_use_bands = False
            supply.ask(node)
            expected.add(node)

    def _shortage(self) -> Exception:
        good, k, failures = len(self._supply.whole()), self._stripe.code.k, self._supply.failures()
        shortage = f"{self._stripe} needs {k} good shards, and has {good}"
        if good + len(failures) >= k:
            index, cause = min(failures.items())
            return UnavailableError(
                f"{shortage} without {name_nodes(failures)}. Node {index} {cause}"
            )
        return DataLostError(f"{shortage}. {PUT_AGAIN}")
