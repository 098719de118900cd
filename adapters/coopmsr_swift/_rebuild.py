"""Stream one rebuilt archive, a verified fragment at a time, working around helpers that fail."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing

from eventlet import GreenPile
from pyeclib.ec_iface import ECDriverError

from coopmsr_swift._range_reader import RangeReader
from coopmsr_swift._schedule import Layout, Schedule
from coopmsr_swift._servers import Helper, HelperError, Servers


class Rebuild:
    """Rebuilds archive `index` of `n`. Of two helpers with one index, the earlier is preferred."""

    def __init__(
        self,
        layout: Layout,
        index: int,
        n: int,
        servers: Servers,
        helpers: Sequence[Helper],
        report: Callable[[Helper, str], None],
    ) -> None:
        self._layout = layout
        self._index = index
        self._n = n
        self._servers = servers
        self._report = report
        self._reachable = [helper for helper in helpers if helper.index != index]
        # Plans avoid these, but their other fragments may be good and needed as a last resort.
        self._corrupt: list[Helper] = []
        self._segment = 0

    def schedule(self) -> Schedule:
        """Plan the remaining segments. Raises `ECDriverError` if too few helpers are sound."""
        unavailable = set(range(self._n)) - {self._index, *self._sound_helpers()}
        return Schedule(self._layout, self._index, sorted(unavailable), self._segment)

    def fragments(self) -> Generator[bytes, None, None]:
        """Yield the archive. Raises `ECDriverError` at a segment without k good fragments."""
        while self._segment < self._layout.segment_count:
            try:
                yield from self._from_ranges()
            except ECDriverError:
                yield self._from_whole_fragments()
                self._segment += 1

    def _sound_helpers(self) -> dict[int, Helper]:
        return {h.index: h for h in reversed(self._reachable) if h not in self._corrupt}

    def _from_ranges(self) -> Iterator[bytes]:
        """Follow one schedule to its end, or until a helper drops out."""
        schedule, helpers = self.schedule(), self._sound_helpers()
        with ExitStack() as stack:
            readers = {
                index: stack.enter_context(
                    closing(RangeReader(self._servers, helpers[index], schedule.ranges(index)))
                )
                for index in schedule.helpers
            }
            for segments, plan in schedule.runs:
                sizes = {
                    readers[index]: sum(length for _, length in ranges)
                    for index, ranges in plan.reads.items()
                }
                for _ in segments:
                    pieces = self._read_together(sizes)
                    if len(pieces) < len(sizes):
                        return
                    yield plan.rebuild({h.index: piece for h, piece in pieces})[self._index]
                    self._segment += 1

    def _from_whole_fragments(self) -> bytes:
        """Rebuild one segment the costly way, which alone can tell who is corrupt."""
        extent = self._layout.extent(self._segment)
        readers = [RangeReader(self._servers, h, iter([extent])) for h in self._reachable]
        fetched = self._read_together(dict.fromkeys(readers, extent[1]))
        true_fragments = self._layout.driver.reconstruct(
            [fragment for _, fragment in fetched], list(range(self._n))
        )
        for helper, fragment in fetched:
            if fragment != true_fragments[helper.index] and helper not in self._corrupt:
                self._corrupt.append(helper)
                self._report(helper, f"has a corrupt fragment at offset {extent[0]}")
        return true_fragments[self._index]

    def _read_together(self, sizes: Mapping[RangeReader, int]) -> list[tuple[Helper, bytes]]:
        """Read from all at once. A helper that fails is left out, now and from here on."""

        def read(reader: RangeReader, size: int) -> tuple[Helper, bytes] | None:
            try:
                return reader.helper, reader.read(size)
            except HelperError as error:
                reader.close()
                self._reachable.remove(reader.helper)
                self._report(reader.helper, str(error))
                return None

        pile = GreenPile(max(len(sizes), 1))
        for reader, size in sizes.items():
            pile.spawn(read, reader, size)
        return [result for result in pile if result]
