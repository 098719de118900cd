"""Patterns beside a plain list of the offsets that they select."""

import os
import random
from itertools import pairwise

import pytest

from coopmsr_swift._pattern import Pattern, Run
from coopmsr_swift._sparse_read import batches, is_dense, read_batch


def draw(generator):
    runs, offsets, start = [], [], 0
    for _ in range(generator.randint(1, 3)):
        ranges, end = [], 0
        for _ in range(generator.randint(1, 6)):
            ranges.append((end + generator.choice([0, 3, 3, 9000]), generator.choice([1, 7, 700])))
            end = sum(ranges[-1])
        stride, count = end + generator.choice([0, 5]), generator.randint(1, 4)
        runs.append(Run(start, stride, count, ranges))
        for _ in range(count):
            offsets += [start + at for at in offsets_of(ranges)]
            start += stride
    return Pattern(runs), offsets


def offsets_of(ranges):
    return [at for offset, length in ranges for at in range(offset, offset + length)]


def test_a_pattern_survives_its_header_and_resumes_anywhere():
    generator = random.Random(0)
    for _ in range(200):
        pattern, offsets = draw(generator)
        skipped = generator.choice([0, generator.randrange(len(offsets))])
        rest = Pattern.parse(pattern.after(skipped).text)
        assert offsets_of(rest.ranges()) == offsets[skipped:]
        assert (rest.size, rest.end) == (len(offsets) - skipped, offsets[-1] + 1)
        assert len(list(rest.ranges())) <= rest.range_count
        size = offsets[-1] + generator.choice([1, 5, 99_999])
        steps = [after - before for before, after in pairwise([*offsets[skipped:], size])]
        assert rest.widest_gap(size) == max(steps) - 1


def test_a_file_is_read_by_the_pages_that_hold_the_ranges(tmp_path, monkeypatch):
    generator = random.Random(1)
    content = generator.randbytes(1 << 20)
    (tmp_path / "archive").write_bytes(content)
    reads, pread, page = [], os.pread, os.sysconf("SC_PAGESIZE")
    monkeypatch.setattr(os, "pread", lambda fd, n, at: reads.append((at, n)) or pread(fd, n, at))
    with (tmp_path / "archive").open("rb") as file:
        whole = (Pattern.of_range(1, 600_000), range(1, 600_001))
        for pattern, offsets in [whole, *(draw(generator) for _ in range(50))]:
            for dense in (True, False):
                reads.clear()
                data = [read_batch(file.fileno(), b, dense) for b in batches(pattern.ranges())]
                assert b"".join(data) == bytes(content[at] for at in offsets)
            assert {at // page for at in offsets_of(reads)} == {at // page for at in offsets}
        with pytest.raises(OSError, match="the archive ends at 1048576"):
            read_batch(file.fileno(), [(len(content) - 1, 2)], dense=False)


def test_a_file_is_read_straight_through_only_if_no_two_pages_can_be_skipped():
    page = os.sysconf("SC_PAGESIZE")
    quarters = [Pattern([Run(0, 4 * size, 8, [(0, size)])]) for size in (page // 2, page)]
    assert is_dense(quarters[0], 16 * page)
    assert not is_dense(quarters[0], 32 * page)
    assert not is_dense(quarters[1], 32 * page)


@pytest.mark.parametrize(
    "run",
    [
        Run(0, 2, 10**6, [(0, 1)]),
        Run(0, 10**7, 1, [(1000 * i, 1) for i in range(9000)]),
        Run(0, 10**7, 1, [(3000 * i, 1 + i) for i in range(2000)]),
    ],
    ids=["fine", "many", "long"],
)
def test_what_a_filter_would_refuse_is_not_offered(run):
    assert Pattern([run]).text is None
