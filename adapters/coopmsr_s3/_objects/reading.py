"""get."""

from collections import deque
from collections.abc import Callable

from coopmsr_s3._catalog.contents import stripes_between
from coopmsr_s3._catalog.current import Commit, find_current, is_superseded, read_key
from coopmsr_s3._catalog.listings import modified
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import ArgumentError, DataLostError, NotFoundError, UnavailableError
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._reports import ObjectInfo, Progress
from coopmsr_s3._stripes.reader import StripeReader

Select = Callable[[ObjectInfo], tuple[int, int | None]]
"""Gives the offset and the length to read of this object."""

_MOST_RESTARTS = 8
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


def not_found(roster: Roster, key: str) -> NotFoundError:
    if roster.labels.are_all_blank:
        return NotFoundError(f"cannot find {key!r}, as {NO_STORE}")
    return NotFoundError(f"no object has the key {key!r}. `coopmsr ls` lists the keys")


def get(
    new_roster: Callable[[], Roster],
    key: str,
    destination: Destination,
    select: Select,
    progress: Progress,
) -> ObjectInfo:
    """Write one version. If gc removes it meanwhile, start again with the one that replaced it."""
    unreadable: set[str] = set()
    for _ in range(_MOST_RESTARTS):
        roster, current = new_roster(), None
        listing = read_key(roster, key, "get")
        try:
            current = find_current(roster, listing, unreadable)
            return copy_out(roster, key, current, destination, select, progress)
        except (DataLostError, UnavailableError) as error:
            if current and current.unacknowledged:
                if not destination.rewind():
                    raise UnavailableError(
                        f"a write of {key!r} that failed cannot be read to its end, and a stream "
                        "cannot be taken back. Get it to a file. `coopmsr repair --deep` cancels "
                        "that write, once the nodes all answer and have room"
                    ) from error
                unreadable.add(current.name.id)
                continue
            tried = current.copies if current else next(iter(listing.commits), None)
            if not (tried and is_superseded(roster, tried[0].name)):
                raise
            if not destination.rewind():
                break
    raise UnavailableError(f"{key!r} was replaced and collected during the read. Get it again")


def copy_out(
    roster: Roster,
    key: str,
    commit: Commit | None,
    destination: Destination,
    select: Select,
    progress: Progress,
) -> ObjectInfo:
    if not (commit and (manifest := commit.manifest)):
        raise not_found(roster, key)
    roster.log.extend(commit.read.problems())
    info = object_info(commit, manifest)
    start, end = _span(manifest, *select(info))
    avoided = set(roster.down)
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
    return info


def object_info(commit: Commit, manifest: Manifest) -> ObjectInfo:
    return ObjectInfo(
        manifest.key,
        manifest.size,
        modified(commit.copies, manifest),
        version=manifest.version,
        etag=manifest.etag,
        metadata=manifest.metadata,
        stripe_size=min(
            manifest.stripe_size, max(dict(manifest.parts).values(), default=manifest.size)
        ),
    )


def _span(manifest: Manifest, offset: int, length: int | None) -> tuple[int, int]:
    if length is not None and length < 0:
        raise ArgumentError(f"length cannot be negative, and is {length}")
    if offset and offset >= manifest.size:
        raise ArgumentError(
            f"the range starts at byte {offset}, and {manifest.key!r} has {manifest.size} bytes"
        )
    start = offset if offset >= 0 else max(0, manifest.size + offset)
    return start, manifest.size if length is None else min(manifest.size, start + length)
