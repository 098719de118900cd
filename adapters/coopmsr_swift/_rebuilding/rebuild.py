"""Stream rebuilt archives, a verified fragment at a time, working around helpers that fail."""

import statistics
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing

from pyeclib.ec_iface import ECDriverError

from coopmsr_swift._pattern import Pattern
from coopmsr_swift._rebuilding.schedule import Layout, Overhead, Schedule
from coopmsr_swift._requests.errors import LateError, ServerError
from coopmsr_swift._requests.patience import Patience
from coopmsr_swift._requests.range_reader import RangeReader
from coopmsr_swift._requests.servers import BLOCK, Helper, Node, Servers

Fragments = Mapping[int, bytes]  # of one segment, by index


class Rebuild:
    """Rebuilds the archives `wanted`. Of two helpers with one index, the earlier is preferred."""

    def __init__(
        self,
        layout: Layout,
        wanted: Sequence[int],
        servers: Servers,
        helpers: Sequence[Helper],
        patience: Patience,
        report: Callable[[Helper, str], None],
    ) -> None:
        self._layout = layout
        self._wanted = wanted
        self._servers = servers
        self._patience = patience
        self._report = report
        self._reachable = list(helpers)
        # Plans avoid these, but their other fragments may be good and needed as a last resort.
        self.corrupt: list[Helper] = []
        # Plans take these only to make up k.
        self._late = [helper for helper in helpers if patience.avoids(helper.node)]
        self._bytes_asked: Counter[int] = Counter()  # by the ring's ids
        self._segment = 0

    def traffic(self, overhead: Overhead) -> int:
        """Estimate the bytes on the wire. Raises `ECDriverError` if too few helpers are sound."""
        filtered = [index for index, helper in self._sound_helpers().items() if helper.filtered]
        return self._schedule().traffic(overhead, filtered)

    def spare_helpers(self) -> int:
        """How many more than k are prompt."""
        return len({helper.index for helper in self._prompt_helpers()}) - self._layout.driver.k

    def has_k_reachable(self) -> bool:
        return self._has_k(self._reachable)

    def has_k_sound(self) -> bool:
        """Without the corrupt ones' nodes: Swift quarantines all that a node has of an object."""
        spoilt = {helper.node["id"] for helper in self.corrupt}
        return self._has_k(each for each in self._reachable if each.node["id"] not in spoilt)

    def segments(self) -> Generator[Fragments, None, None]:
        """Raises `ECDriverError` at a segment without k good fragments."""
        while self._segment < self._layout.segment_count:
            try:
                yield from self._from_ranges()
            except ECDriverError:
                yield self._from_whole_fragments()
                self._segment += 1

    def _has_k(self, helpers: Iterable[Helper]) -> bool:
        return len({helper.index for helper in helpers}) >= self._layout.driver.k

    def _prompt_helpers(self) -> list[Helper]:
        return [each for each in self._reachable if each not in (*self._late, *self.corrupt)]

    def _sound_helpers(self) -> dict[int, Helper]:
        sound: dict[int, Helper] = {}
        for helper in self._prompt_helpers():
            sound.setdefault(helper.index, helper)
        for helper in self._late:
            if helper not in self.corrupt and not self._has_k(sound.values()):
                sound.setdefault(helper.index, helper)
        return sound

    def _schedule(self) -> Schedule:
        return Schedule(self._layout, self._wanted, list(self._sound_helpers()), self._segment)

    def _from_ranges(self) -> Iterator[Fragments]:
        """Follow one schedule to its end, or until a helper drops out."""
        schedule, helpers = self._schedule(), self._sound_helpers()
        with ExitStack() as stack:
            readers = {
                index: self._reader(helpers[index], pattern, stack)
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
        if prompt := [helper for helper in self._reachable if helper not in self._late]:
            try:
                return self._decode(prompt)
            except ECDriverError:
                if not self._late:
                    raise
        return self._decode(self._reachable, patiently=True)

    def _decode(self, helpers: Sequence[Helper], patiently: bool = False) -> Fragments:
        offset, length = self._layout.extent(self._segment)
        pattern, driver = Pattern.of_range(offset, length), self._layout.driver
        with ExitStack() as stack:
            sizes = {self._reader(helper, pattern, stack): length for helper in helpers}
            fetched = self._read_together(sizes, patiently)
        true_fragments = driver.reconstruct(
            [fragment for _, fragment in fetched], list(range(driver.k + driver.m))
        )
        for helper, fragment in fetched:
            if fragment != true_fragments[helper.index] and helper not in self.corrupt:
                self.corrupt.append(helper)
                self._report(helper, f"has a corrupt fragment at offset {offset}")
        return {index: true_fragments[index] for index in self._wanted}

    def _reader(self, helper: Helper, pattern: Pattern, stack: ExitStack) -> RangeReader:
        return stack.enter_context(closing(RangeReader(self._servers, helper, pattern)))

    def _leave_out(self, helper: Helper, error: ServerError) -> None:
        if helper in self._late:
            self._late.remove(helper)
        if isinstance(error, LateError):
            self._late.append(helper)
        else:
            self._reachable.remove(helper)
        self._report(helper, str(error))

    def _read_together(
        self, sizes: Mapping[RangeReader, int], patiently: bool = False
    ) -> list[tuple[Helper, bytes]]:
        """Read from all at once. A helper that fails or is late is left out, from here on."""
        for reader, size in sizes.items():
            self._bytes_asked[reader.helper.node["id"]] += size
        read: dict[RangeReader, bytes | ServerError] = {
            reader: reader.read(size) for reader, size in sizes.items() if reader.has_in_hand(size)
        }
        if awaited := {reader: reader.helper.node for reader in sizes if reader not in read}:
            prompt, began = self._prompt_helpers(), time.monotonic()

            def others_suffice(outcomes: Mapping[RangeReader, bytes | ServerError]) -> bool:
                missing = {id(r.helper) for r in awaited if not isinstance(outcomes.get(r), bytes)}
                if patiently or not self._has_k(each for each in prompt if id(each) not in missing):
                    return False
                if paces := [each.seconds_per_block for each in sizes if each.seconds_per_block]:
                    self._credit_shares(awaited.values(), statistics.median_low(paces))
                # Until one has sent a block, it may be our own link that is slow.
                return bool(paces) or time.monotonic() - began >= self._patience.grace

            read |= self._patience.gather(
                awaited, lambda each: each.read(sizes[each]), others_suffice, self._servers.credit
            )
        for reader, outcome in read.items():
            if isinstance(outcome, ServerError):
                self._leave_out(reader.helper, outcome)
        return [(reader.helper, data) for reader, data in read.items() if isinstance(data, bytes)]

    def _credit_shares(self, nodes: Iterable[Node], seconds_per_block: float) -> None:
        """Allow each its bytes at half the usual speed: a plan may read far more of some."""
        for node in nodes:
            seconds = 2 * seconds_per_block * self._bytes_asked[node["id"]] / BLOCK
            self._servers.credit.set_extra(node, seconds)
