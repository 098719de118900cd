"""The readers that a get has open, and the memory that they are granted.

    The get                       It reads                            And holds at most
    keeps up with the nodes       slices, a few ahead                 _WINDOW
    waits for the nodes           all the shards of a stripe at once  two stripes
    goes round a node             k whole shards, or a cheaper band   two stripes, with parity
    has a slow destination        slices, and bands of those lost     _WINDOW + _BAND

A request is made only once there is room for all its answer, so no node waits for a destination.
"""

import time
from collections import deque
from collections.abc import Iterable
from itertools import starmap
from time import process_time

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._objects.destination import Reserve
from coopmsr_s3._objects.download.pace import DownloadPace
from coopmsr_s3._objects.download.scout import Scout
from coopmsr_s3._reports import ObjectInfo
from coopmsr_s3._stripes.bands import Band
from coopmsr_s3._stripes.passage import Passage
from coopmsr_s3._stripes.reader import StripeReader

_SLICE = 8 << 20
_WINDOW = 33 << 20  # Four slices, or two stripes of 16 MiB and their padding.
_BAND = 24 << 20
_MOST_AHEAD = 32 << 20  # Bytes in the stripes being fetched, once there are two.
_MOST_READERS = 4


def most_held(info: ObjectInfo, offset: int, length: int) -> int:
    """The bytes in the stripes that a get has open at once."""
    if not (length and (stripe := info.stripe_size)):
        return 0
    touched = (offset % stripe + length - 1) // stripe + 1
    touched += "-" in (info.etag or "")  # Where parts meet, stripes are out of step.
    return min(info.size, touched * stripe, stripe + max(stripe, _MOST_AHEAD))


def _is_large(size: int) -> bool:
    """Too large to hold for a slow destination."""
    return size > _WINDOW + _BAND


class Window:
    """It waits for memory only while it holds none, since gets that hold and wait can block each
    other. To wait for more, it drops its readers and starts again from the first unwritten byte.
    It would rather do with less: a wait for much holds up others, and one in mid-stream may break
    the download.
    """

    def __init__(
        self,
        roster: Roster,
        stripes: Iterable[tuple[Stripe, int, int]],
        reserve: Reserve,
        pace: DownloadPace,
    ) -> None:
        self._roster, self._reserve, self._pace = roster, reserve, pace
        self._avoided = roster.avoided()
        self._later = starmap(Passage, stripes)
        self._passages: deque[Passage] = deque()
        self._readers: deque[StripeReader] = deque()
        self._reserved = self._band_size = 0
        self._scout = Scout()
        self._filled_at: tuple[bool, ...] | None = None
        """The pace when no more readers fitted, unless one has gone since."""

    @property
    def holds_too_much(self) -> bool:
        if not (self._pace.is_slow and _is_large(self._reserved)):
            return False
        first = self._passages[0]  # In format 1 only whole shards can be verified.
        return bool(first.stripe.table) or not _is_large(first.whole_size)

    def read_into(self, ready: deque[memoryview], *, whole_stripe: bool) -> bool:
        """Add the next bytes, once all earlier ones are written. False at the end of the range."""
        self._retire()
        while self._fill(whole_stripe):
            reader, began, worked = self._readers[0], time.monotonic(), process_time()
            if (piece := reader.read()) is None:
                piece = self._go_round(reader)
            self._pace.note_read(time.monotonic() - began, process_time() - worked)
            if piece is None:
                ready.clear()
                self._drop_readers()
            elif piece:
                ready.append(piece)
                if reader.is_done or not whole_stripe:
                    return True
        return False

    def advance(self, written: int) -> None:
        first = self._passages[0]
        first.written += written
        first.asked = max(first.asked, first.written)

    def give_back(self) -> None:
        self._drop_readers()
        for passage in self._passages:  # If a helper lied, whole shards have shown which.
            passage.may_use_bands, passage.wants_whole_shards = bool(passage.stripe.table), False
        self._band_size, self._reserved = 0, _WINDOW + _BAND
        self._reserve(self._reserved, False)

    def close(self) -> None:
        self._scout.close()
        while self._readers:
            self._readers.popleft().close()

    def _retire(self) -> None:
        if self._readers and self._readers[0].is_done:
            self._drop_first_reader()
        if self._passages and self._passages[0].written == self._passages[0].last:
            self._passages.popleft()

    def _fill(self, whole_stripe: bool) -> bool:
        """Start as many readers as there is room for, and at least one if any bytes are left."""
        pace = (self._pace.is_slow, self._pace.is_starved, self._pace.is_proven_quick)
        while self._filled_at != pace:
            if len(self._readers) == _MOST_READERS or not (passage := self._next_passage()):
                self._filled_at = pace
            elif reader := self._admit(passage, whole_stripe and not self._readers):
                self._start(reader)
            elif self._readers:
                self._filled_at = pace
        return bool(self._readers)

    def _next_passage(self) -> Passage | None:
        for passage in self._passages:
            if passage.asked < passage.last:
                return passage
        if following := next(self._later, None):
            self._passages.append(following)
        return following

    def _admit(self, passage: Passage, is_indivisible: bool) -> StripeReader | None:
        """The passage's next reader, if its memory is granted."""
        rest = StripeReader(self._roster, passage, passage.last, self._avoided)
        is_frugal = self._is_frugal(passage)
        goes_round = rest.is_troubled and not is_frugal
        rest.may_read_whole = passage.wants_whole_shards or (goes_round and not rest.cheaper_band())
        is_short = rest.held <= _WINDOW and passage.asked == passage.written
        is_short &= not passage.was_refused_memory
        is_indivisible |= goes_round or rest.may_read_whole or not passage.stripe.table
        if is_short or is_indivisible:
            return rest if self._is_within_reach(rest) and self._make_room(rest) else None
        if not is_frugal and self._gains_by_all_at_once(passage):
            open_slices = passage.spans(passage.written, passage.asked) if self._readers else {}
            if not (self._is_within_reach(rest) and self._scout.doubted.isdisjoint(open_slices)):
                return None
            if self._try_to_hold(rest.held):
                return rest
        part = StripeReader(self._roster, passage, passage.end_of_slice(_SLICE), self._avoided)
        return part if self._fits_in_window(part) and self._make_room(part) else None

    def _start(self, reader: StripeReader) -> None:
        passage = reader.passage
        self._readers.append(reader)
        passage.asked = reader.last
        reader.start()
        if reader.last < passage.last:
            later = passage.spans(reader.last, passage.last).keys() - self._avoided
            self._scout.ask((self._roster.nodes[index] for index in later), passage.stripe)

    def _is_frugal(self, passage: Passage) -> bool:
        return passage.was_refused_memory or (self._pace.is_slow and _is_large(passage.whole_size))

    def _gains_by_all_at_once(self, passage: Passage) -> bool:
        """Slices keep only a node or two at work. They are dear where a shard is lost, or a server
        sends all of one for each.
        """
        return self._pace.is_starved or any(
            index in self._scout.doubted or self._roster.nodes[index].honours_ranges is False
            for index in passage.spans(passage.asked, passage.last)
        )

    def _fits_in_window(self, reader: StripeReader) -> bool:
        return not self._readers or self._held - self._band_size + reader.held <= _WINDOW

    def _is_within_reach(self, reader: StripeReader) -> bool:
        """Whether it is time to start this reader of the rest of a stripe."""
        if self._fits_in_window(reader):
            return True
        earlier = {other.passage for other in self._readers} - {reader.passage}
        is_far = len(earlier) > 1 and sum(p.stripe.size for p in earlier) >= _MOST_AHEAD
        if is_far or self._pace.is_slow:
            return False
        return self._pace.is_proven_quick or not (earlier and _is_large(self._held + reader.held))

    def _go_round(self, reader: StripeReader) -> memoryview | None:
        """Like the first reader's `read`. None if it must make way for one with more memory."""
        passage = reader.passage
        if band := self._choose_band(reader):
            self._band_size = max(self._band_size, band.held)
            return reader.read_by(band) if self._try_to_hold(0) else None
        if reader.last == passage.last and self._try_to_hold(passage.whole_size - reader.held):
            reader.may_read_whole = True
            return reader.read()
        passage.wants_whole_shards = True
        return None

    def _choose_band(self, reader: StripeReader) -> Band | None:
        passage = reader.passage
        if self._is_frugal(passage):
            granted = self._reserved - reader.held
            band = reader.band_within(granted if _BAND // 2 <= granted < _BAND else _BAND)
        else:
            band = reader.cheaper_band() if reader.last == passage.last else None
        return band if band and band.held < passage.whole_size else None

    def _drop_readers(self) -> None:
        while self._readers:
            self._drop_first_reader()
        for passage in self._passages:
            passage.asked = passage.written

    def _drop_first_reader(self) -> None:
        self._readers[0].report_laggards()
        self._readers.popleft().close()
        self._filled_at = None

    @property
    def _held(self) -> int:
        return self._band_size + sum(reader.held for reader in self._readers)

    def _try_to_hold(self, more: int) -> bool:
        if (size := self._held + more) > self._reserved:
            if not self._reserve(size, False):
                return False
            self._reserved = size
        return True

    def _make_room(self, reader: StripeReader) -> bool:
        """The first reader waits for it, unless its stripe has yet to be tried in less."""
        size, passage = self._held + reader.held, reader.passage
        if (is_granted := self._try_to_hold(reader.held)) or self._readers:
            return is_granted
        if (self._reserved or _is_large(size)) and not passage.was_refused_memory:
            passage.was_refused_memory, passage.wants_whole_shards = True, False
            self._band_size = 0
            return False
        if not self._reserve(size, True):
            raise MemoryError(f"{size} bytes were refused for {passage.stripe}")
        self._reserved = size
        return True
