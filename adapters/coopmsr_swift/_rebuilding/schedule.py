"""Which bytes of which archives rebuild lost ones, and what fetching them costs. No I/O.

An archive is one fragment of each segment, end to end. Only the last segment may be short.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from coopmsr.driver import CoopMSRDriver, ReconstructionPlan
from coopmsr.driver._copying import CopyPlan
from coopmsr_swift._pattern import Pattern, Run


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

    @property
    def stock_traffic(self) -> int:
        """What Swift's own reconstructor fetches for one archive."""
        return self.driver.k * self.archive_size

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

    @classmethod
    def of(cls, metadata: Mapping[str, Any], ranges_per_request: int) -> "Overhead":
        """Each response repeats the archive's metadata, and each part its content type."""
        repeated = sum(len(key) + len(str(value)) + 4 for key, value in metadata.items())
        content_type = len(metadata.get("Content-Type", ""))
        digits = len(str(metadata["Content-Length"]))
        return cls(
            per_request=750 + repeated,  # the headers that Swift adds, in both directions
            # Three numbers in Content-Range and two in Range; the rest is fixed text.
            per_range=83 + content_type + 5 * digits,
            ranges_per_request=ranges_per_request,
        )


class Schedule:
    """The reads that give fragments `wanted` of every segment from `first` on.

    `held` has the indexes that can be read, the nearest first. Raises `ECDriverError` if too few.
    """

    def __init__(
        self, layout: Layout, wanted: Sequence[int], held: Sequence[int], first: int = 0
    ) -> None:
        full = layout.object_size // layout.segment_size
        self.runs = [
            (segments, _plan(layout, segments[0], wanted, held))
            for segments in (range(first, full), range(max(first, full), layout.segment_count))
            if segments
        ]
        stride = layout.stride
        self.patterns = {
            helper: Pattern(
                Run(segments[0] * stride, stride, len(segments), plan.reads.get(helper, ()))
                for segments, plan in self.runs
            )
            for helper in sorted({helper for _, plan in self.runs for helper in plan.reads})
        }

    def traffic(self, overhead: Overhead, filtered: Collection[int]) -> int:
        """Estimate the bytes on the wire, if the helpers `filtered` have the filter."""
        total = sum(len(segments) * plan.bytes_read for segments, plan in self.runs)
        for helper, pattern in self.patterns.items():
            if helper in filtered and pattern.text:
                total += overhead.per_request + len(pattern.text)
            else:
                requests = -(-pattern.range_count // overhead.ranges_per_request)
                total += pattern.range_count * overhead.per_range + requests * overhead.per_request
        return total


def _plan(
    layout: Layout, segment: int, wanted: Sequence[int], held: Sequence[int]
) -> ReconstructionPlan | CopyPlan:
    n = layout.driver.k + layout.driver.m
    others = [index for index in held if index not in wanted]
    if len(wanted) == 1 and wanted[0] in held and others:
        return CopyPlan(n, wanted[0], others[0], layout.extent(segment)[1])
    unavailable = sorted(set(range(n)) - {*wanted, *held})
    return layout.driver.plan_reconstruction(wanted, layout.data_size(segment), unavailable)
