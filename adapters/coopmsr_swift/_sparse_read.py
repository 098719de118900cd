"""Read ranges of a file, touching only the pages that hold them, unless that is nearly all."""

import mmap
import os
from collections.abc import Iterable, Iterator, Sequence

from coopmsr_swift._pattern import Pattern, Range

_BATCH_BYTES = 256 << 10
_BATCH_RANGES = 512


def batches(ranges: Iterable[Range]) -> Iterator[list[Range]]:
    """Cut the ranges into lists that are bounded in memory and in work."""
    batch: list[Range] = []
    room = _BATCH_BYTES
    for offset, length in ranges:
        while length:
            taken = min(length, room)
            batch.append((offset, taken))
            offset, length, room = offset + taken, length - taken, room - taken
            if not room or len(batch) == _BATCH_RANGES:
                yield batch
                batch, room = [], _BATCH_BYTES
    if batch:
        yield batch


def is_dense(pattern: Pattern, file_size: int) -> bool:
    """Whether to read straight through: skipping lone pages takes longer than reading them."""
    return pattern.widest_gap(file_size) < 2 * mmap.PAGESIZE


def read_batch(descriptor: int, batch: Sequence[Range], dense: bool) -> bytes:
    """The ranges, end to end. This blocks."""
    spans = [(batch[0][0], sum(batch[-1]), batch)] if dense else list(_spans(batch))
    if not dense and hasattr(os, "posix_fadvise"):
        # No read-ahead, but announce every span, so that the device works on all at once.
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
        for start, end, _ in spans:
            os.posix_fadvise(descriptor, start, end - start, os.POSIX_FADV_WILLNEED)
    pieces = []
    for start, end, ranges in spans:
        data = os.pread(descriptor, end - start, start)
        if len(data) < end - start:
            raise OSError(f"the archive ends at {start + len(data)}, before its stated length")
        pieces += [data[offset - start : offset - start + length] for offset, length in ranges]
    return b"".join(pieces)


def _spans(batch: Sequence[Range]) -> Iterator[tuple[int, int, Sequence[Range]]]:
    """Group the ranges that have no whole page between them."""
    first = 0
    for after, (offset, length) in enumerate(batch, start=1):
        end = offset + length
        next_page = (end - 1) // mmap.PAGESIZE + 1
        if after == len(batch) or batch[after][0] // mmap.PAGESIZE > next_page:
            yield batch[first][0], end, batch[first:after]
            first = after
