"""Ranges that repeat through an archive, and the header in which a helper is asked for them.

    0/131195/64:123+2048,6144+2048*15;8396480/37627/1:123+586

Each run is `start/stride/count`, and the ranges of one stride. Each range is `gap+length`, where
the gap counts from the end of the range before, and `*15` stands for 15 like it.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

HEADER = "X-Backend-Coopmsr-Symbols"

_LONGEST_TEXT = 7000  # Swift refuses a header line of 8 KiB
_MOST_LISTED = 8192
# Beyond those listed, a range for so many bytes of the archive: work is bounded by its size.
_BYTES_PER_RANGE = 256

_NUMBER = "([0-9]{1,15})"
_RUN = re.compile(f"{_NUMBER}/{_NUMBER}/{_NUMBER}:(.*)")
_RANGE = re.compile(rf"{_NUMBER}\+{_NUMBER}(?:\*{_NUMBER})?")

Range = tuple[int, int]  # offset, length


class PatternError(ValueError):
    """The text is malformed, or asks too much."""


@dataclass(frozen=True)
class Run:
    """The same ascending `ranges` of `count` strides."""

    start: int
    stride: int
    count: int
    ranges: Sequence[Range]

    @cached_property
    def stride_size(self) -> int:
        """The bytes wanted of each stride."""
        return sum(length for _, length in self.ranges)

    @property
    def end(self) -> int:
        return self.start + (self.count - 1) * self.stride + sum(self.ranges[-1])

    def __str__(self) -> str:
        steps, end = [], 0
        for offset, length in self.ranges:
            steps.append(f"{offset - end}+{length}")
            end = offset + length
        repeats = [(step, len(list(group))) for step, group in groupby(steps)]
        listed = ",".join(f"{step}*{times}" if times > 1 else step for step, times in repeats)
        return f"{self.start}/{self.stride}/{self.count}:{listed}"


class Pattern:
    """Ascending runs. What it selects is their ranges, end to end."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self._runs = [run for run in runs if run.count and run.ranges]

    @classmethod
    def of_range(cls, offset: int, length: int) -> "Pattern":
        return cls([Run(offset, length, 1, [(0, length)])])

    @classmethod
    def parse(cls, text: str) -> "Pattern":
        if len(text) > _LONGEST_TEXT:
            raise PatternError(f"it is longer than {_LONGEST_TEXT} characters")
        runs: list[Run] = []
        room = _MOST_LISTED
        for item in text.split(";"):
            run = _parse_run(item, room)
            if runs and run.start < runs[-1].end:
                raise PatternError(f"the run at {run.start} begins before the last one ends")
            runs.append(run)
            room -= len(run.ranges)
        pattern = cls(runs)
        if pattern._is_too_fine():
            raise PatternError(f"it has more than one range in {_BYTES_PER_RANGE} bytes")
        return pattern

    @cached_property
    def text(self) -> str | None:
        """The header's value, or None if `parse` would refuse it."""
        if sum(len(run.ranges) for run in self._runs) > _MOST_LISTED or self._is_too_fine():
            return None
        text = ";".join(map(str, self._runs))
        return text if len(text) <= _LONGEST_TEXT else None

    @property
    def size(self) -> int:
        return sum(run.count * run.stride_size for run in self._runs)

    @property
    def end(self) -> int:
        return self._runs[-1].end

    @property
    def range_count(self) -> int:
        """At most this many, found without listing them: there may be millions."""
        return sum(
            1 if run.ranges[0][1] == run.stride else run.count * len(run.ranges)
            for run in self._runs
        )

    def widest_gap(self, archive_size: int) -> int:
        """The most bytes passed over at once, between the first range and the archive's end."""
        gaps = []
        starts = [run.start + run.ranges[0][0] for run in self._runs]
        for run, next_start in zip(self._runs, [*starts[1:], archive_size], strict=True):
            gaps.append(next_start - run.end)
            gaps += [after[0] - sum(before) for before, after in pairwise(run.ranges)]
            if run.count > 1:
                gaps.append(run.stride + run.ranges[0][0] - sum(run.ranges[-1]))
        return max(gaps)

    def ranges(self) -> Iterator[Range]:
        """In the archive, touching ones joined."""
        start = end = 0
        for run in self._runs:
            ranges = list(run.ranges)
            for base in range(run.start, run.start + run.count * run.stride, run.stride):
                for offset, length in ranges:
                    if base + offset != end:
                        if end > start:
                            yield start, end - start
                        start = base + offset
                    end = base + offset + length
        if end > start:
            yield start, end - start

    def after(self, size: int) -> "Pattern":
        """What remains once `size` of the selected bytes have been read."""
        runs = []
        for run in self._runs:
            strides = min(size // run.stride_size, run.count)
            size -= strides * run.stride_size
            if size and strides < run.count:
                start = run.start + strides * run.stride
                runs.append(Run(start, run.stride, 1, list(_without_first(size, run.ranges))))
                strides, size = strides + 1, 0
            start = run.start + strides * run.stride
            runs.append(Run(start, run.stride, run.count - strides, run.ranges))
        return Pattern(runs)

    def _is_too_fine(self) -> bool:
        ranges = sum(run.count * len(run.ranges) for run in self._runs)
        return ranges > _MOST_LISTED + self.end // _BYTES_PER_RANGE


def _parse_run(text: str, room: int) -> Run:
    if not (run := _RUN.fullmatch(text)):
        raise PatternError(f"{text[:40]!a} is not start/stride/count:ranges")
    start, stride, count = map(int, run.groups()[:3])
    ranges: list[Range] = []
    end = 0
    for item in run[4].split(","):
        if not (step := _RANGE.fullmatch(item)):
            raise PatternError(f"{item[:40]!a} is not gap+length or gap+length*times")
        gap, length, times = map(int, step.groups("1"))
        if not (count and length and times):
            raise PatternError(f"the run at {start} has a count or a length of 0")
        if len(ranges) + times > room:
            raise PatternError(f"it lists more than {_MOST_LISTED} ranges")
        for _ in range(times):
            ranges.append((end + gap, length))
            end += gap + length
    if end > stride:
        raise PatternError(f"the ranges of the run at {start} are longer than its stride")
    return Run(start, stride, count, ranges)


def _without_first(size: int, ranges: Iterable[Range]) -> Iterator[Range]:
    for offset, length in ranges:
        skipped = min(size, length)
        size -= skipped
        if skipped < length:
            yield offset + skipped, length - skipped
