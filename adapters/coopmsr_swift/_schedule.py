"""Which bytes of which archives rebuild a lost one, and what fetching them costs. No I/O.

An archive is one fragment of each segment, end to end. Only the last segment may be short.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

from coopmsr.driver import CoopMSRDriver, ReconstructionPlan


@dataclass(frozen=True)
class Layout:
    """Where the fragments lie in each archive of one object."""

    driver: CoopMSRDriver
    object_size: int
    segment_size: int

    @cached_property
    def segment_count(self) -> int:
        return -(-self.object_size // self.segment_size)

    @cached_property
    def stride(self) -> int:
        return self._fragment_size(self.segment_size)

    @cached_property
    def archive_size(self) -> int:
        return sum(self.extent(self.segment_count - 1)) if self.object_size else 0

    def data_size(self, segment: int) -> int:
        return min(self.segment_size, self.object_size - segment * self.segment_size)

    def extent(self, segment: int) -> tuple[int, int]:
        """The offset and length of a segment's fragment."""
        return segment * self.stride, self._fragment_size(self.data_size(segment))

    def _fragment_size(self, data_size: int) -> int:
        return int(self.driver.get_segment_info(data_size, data_size)["fragment_size"])


@dataclass(frozen=True)
class Overhead:
    """The bytes that HTTP adds."""

    per_request: int
    per_range: int
    ranges_per_request: int


class Schedule:
    """The reads that rebuild fragment `index` of every segment from `first` on."""

    def __init__(
        self, layout: Layout, index: int, unavailable: Collection[int] = (), first: int = 0
    ) -> None:
        self._layout = layout
        full = layout.object_size // layout.segment_size
        self.runs: list[tuple[range, ReconstructionPlan]] = [
            (
                segments,
                layout.driver.plan_reconstruction(
                    [index], layout.data_size(segments[0]), unavailable
                ),
            )
            for segments in (range(first, full), range(max(first, full), layout.segment_count))
            if segments
        ]
        self.helpers = sorted({helper for _, plan in self.runs for helper in plan.reads})

    def ranges(self, helper: int) -> Iterator[tuple[int, int]]:
        """Ascending (offset, length) pairs in the helper's archive, touching ones joined."""
        start = end = 0
        for segments, plan in self.runs:
            reads = plan.reads.get(helper, ())
            for segment in segments:
                base = segment * self._layout.stride
                for offset, length in reads:
                    if base + offset != end:
                        if end > start:
                            yield start, end - start
                        start = base + offset
                    end = base + offset + length
        if end > start:
            yield start, end - start

    def traffic(self, overhead: Overhead) -> int:
        """Estimate the bytes on the wire, without listing the ranges: there may be millions."""
        total = sum(len(segments) * plan.bytes_read for segments, plan in self.runs)
        for helper in self.helpers:
            ranges = sum(
                len(segments) * len(plan.reads.get(helper, ())) for segments, plan in self.runs
            )
            requests = -(-ranges // overhead.ranges_per_request)
            total += ranges * overhead.per_range + requests * overhead.per_request
        return total
