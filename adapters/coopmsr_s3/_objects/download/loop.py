"""Passes verified bytes from a window to a destination."""

import time
from collections import deque
from collections.abc import Iterable
from contextlib import closing

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._objects.download.pace import DownloadPace
from coopmsr_s3._objects.download.window import Window
from coopmsr_s3._reports import Progress

_MOST_AT_ONCE = 4 << 20  # Bytes in one write, so that progress shows.
_KEPT = 16 << 20  # Of a shard that is dropped, for the destination to go on with.


def download(
    roster: Roster,
    stripes: Iterable[tuple[Stripe, int, int]],
    destination: Destination,
    progress: Progress,
    *,
    is_doubtful: bool,
) -> None:
    """A write that `is_doubtful` may yet have to be passed over, and a stream cannot be taken back.
    So nothing is written until all is there of its first stripe.
    """
    pace = DownloadPace(may_be_slow=destination.is_sparing)
    ready: deque[memoryview] = deque()
    with closing(Window(roster, stripes, destination.reserve, pace)) as window:
        while window.read_into(ready, whole_stripe=is_doubtful):
            is_doubtful = False
            while ready:
                if window.holds_too_much:
                    ready = deque([memoryview(bytes(ready[0][:_KEPT]))])
                    window.give_back()
                began = time.monotonic()
                count = destination.write_some(ready[0][:_MOST_AT_ONCE])
                pace.note_write(count, time.monotonic() - began)
                progress(count)
                window.advance(count)
                ready[0] = ready[0][count:]
                if not ready[0]:
                    ready.popleft()
