"""Stream rebuilt archives, a verified fragment at a time, working around helpers that fail."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing

from eventlet import GreenPile
from pyeclib.ec_iface import ECDriverError

from coopmsr_swift._pattern import Pattern
from coopmsr_swift._rebuilding.range_reader import RangeReader
from coopmsr_swift._rebuilding.schedule import Layout, Schedule
from coopmsr_swift._rebuilding.servers import Helper, ServerError, Servers

Fragments = Mapping[int, bytes]  # of one segment, by index


class Rebuild:
    """Rebuilds the archives `wanted`. Of two helpers with one index, the earlier is preferred."""

    def __init__(
        self,
        layout: Layout,
        wanted: Sequence[int],
        servers: Servers,
        helpers: Sequence[Helper],
        report: Callable[[Helper, str], None],
    ) -> None:
        self._layout = layout
        self._wanted = wanted
        self._servers = servers
        self._report = report
        self._reachable = list(helpers)
        # Plans avoid these, but their other fragments may be good and needed as a last resort.
        self.corrupt: list[Helper] = []
        self._segment = 0

    def traffic(self) -> int:
        """Estimate the bytes on the wire. Raises `ECDriverError` if too few helpers are sound."""
        filtered = [index for index, helper in self._sound_helpers().items() if helper.filtered]
        return self._schedule().traffic(self._servers.overhead(), filtered)

    def has_k_reachable(self) -> bool:
        return len({helper.index for helper in self._reachable}) >= self._layout.driver.k

    def has_k_sound(self) -> bool:
        return len(self._sound_helpers()) >= self._layout.driver.k

    def segments(self) -> Generator[Fragments, None, None]:
        """Raises `ECDriverError` at a segment without k good fragments."""
        while self._segment < self._layout.segment_count:
            try:
                yield from self._from_ranges()
            except ECDriverError:
                yield self._from_whole_fragments()
                self._segment += 1

    def _sound_helpers(self) -> dict[int, Helper]:
        sound: dict[int, Helper] = {}
        for helper in self._reachable:
            if helper not in self.corrupt:
                sound.setdefault(helper.index, helper)
        return sound

    def _schedule(self) -> Schedule:
        return Schedule(self._layout, self._wanted, list(self._sound_helpers()), self._segment)

    def _from_ranges(self) -> Iterator[Fragments]:
        """Follow one schedule to its end, or until a helper drops out."""
        schedule, helpers = self._schedule(), self._sound_helpers()
        with ExitStack() as stack:
            readers = {
                index: stack.enter_context(
                    closing(RangeReader(self._servers, helpers[index], pattern))
                )
                for index, pattern in schedule.patterns.items()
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
                    yield plan.rebuild({helper.index: piece for helper, piece in pieces})
                    self._segment += 1

    def _from_whole_fragments(self) -> Fragments:
        """Rebuild one segment the costly way, which alone can tell who is corrupt."""
        offset, length = self._layout.extent(self._segment)
        pattern, driver = Pattern.of_range(offset, length), self._layout.driver
        readers = [RangeReader(self._servers, helper, pattern) for helper in self._reachable]
        fetched = self._read_together(dict.fromkeys(readers, length))
        true_fragments = driver.reconstruct(
            [fragment for _, fragment in fetched], list(range(driver.k + driver.m))
        )
        for helper, fragment in fetched:
            if fragment != true_fragments[helper.index] and helper not in self.corrupt:
                self.corrupt.append(helper)
                self._report(helper, f"has a corrupt fragment at offset {offset}")
        return {index: true_fragments[index] for index in self._wanted}

    def _read_together(self, sizes: Mapping[RangeReader, int]) -> list[tuple[Helper, bytes]]:
        """Read from all at once. A helper that fails is left out, now and from here on."""

        def read(reader: RangeReader, size: int) -> tuple[Helper, bytes] | None:
            try:
                return reader.helper, reader.read(size)
            except ServerError as error:
                reader.close()
                self._reachable.remove(reader.helper)
                self._report(reader.helper, str(error))
                return None

        pile = GreenPile(max(len(sizes), 1))
        for reader, size in sizes.items():
            pile.spawn(read, reader, size)
        return [result for result in pile if result]
