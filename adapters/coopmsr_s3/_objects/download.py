"""Writes a range of an object, fetching ahead of the destination."""

from collections import deque

from coopmsr_s3._catalog.contents import stripes_between
from coopmsr_s3._catalog.current import Commit
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._reports import ObjectInfo, Progress
from coopmsr_s3._stripes.reader import StripeReader

_MOST_AHEAD = 32 << 20  # Bytes in the stripes being fetched, once there are two.
_MOST_STRIPES = 4
_MOST_AT_ONCE = 4 << 20  # Bytes in one write, so that progress shows.


def most_held(info: ObjectInfo, offset: int, length: int) -> int:
    """The bytes in the stripes that a get has open at once."""
    if not (length and (stripe := info.stripe_size)):
        return 0
    touched = (offset % stripe + length - 1) // stripe + 1
    touched += "-" in (info.etag or "")  # Where parts meet, stripes are out of step.
    return min(info.size, touched * stripe, stripe + max(stripe, _MOST_AHEAD))


def download(
    roster: Roster,
    commit: Commit,
    manifest: Manifest,
    start: int,
    end: int,
    destination: Destination,
    progress: Progress,
) -> None:
    avoided = roster.avoided()
    ahead: deque[tuple[StripeReader, int]] = deque()

    def drain() -> None:
        reader = ahead[0][0]
        # A failed write may yet have to be passed over, and a stream cannot be taken back.
        for piece in list(reader) if commit.unacknowledged else reader:
            for at in range(0, len(piece), _MOST_AT_ONCE):
                destination.write(piece[at : at + _MOST_AT_ONCE])
                progress(min(_MOST_AT_ONCE, len(piece) - at))
        ahead.popleft()[0].close()

    try:
        for stripe, first, last in stripes_between(roster, manifest, start, end):
            ahead.append((StripeReader(roster, stripe, first, last, avoided), stripe.size))
            while len(ahead) == _MOST_STRIPES or (
                len(ahead) > 1 and sum(size for _, size in ahead) >= _MOST_AHEAD
            ):
                drain()
        while ahead:
            drain()
    finally:
        for reader, _ in ahead:
            reader.close()
