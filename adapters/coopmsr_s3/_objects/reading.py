"""get."""

from collections.abc import Callable
from io import BytesIO

from coopmsr_s3._catalog.contents import stripes_between
from coopmsr_s3._catalog.current import Commit, find_current, is_superseded
from coopmsr_s3._catalog.listings import modified
from coopmsr_s3._catalog.lookup import Glance, read_key
from coopmsr_s3._catalog.members.labels import NO_STORE
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import ArgumentError, DataLostError, NotFoundError, UnavailableError
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._objects.destination import Destination
from coopmsr_s3._objects.download.loop import download
from coopmsr_s3._reports import ObjectInfo, Progress
from coopmsr_s3._stripes.small import read_small

Select = Callable[[ObjectInfo], tuple[int, int | None]]
"""Gives the offset and the length to read of this object."""

_MOST_RESTARTS = 8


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
    for attempt in range(_MOST_RESTARTS):
        roster, current = new_roster(), None
        listing = read_key(
            roster, key, "get", at_a_glance=roster.all_nodes.is_serving and not attempt
        )
        epoch = roster.layout.epoch
        is_unproven = isinstance(listing, Glance) and len(listing.commits) > 1
        try:
            current = find_current(roster, listing, unreadable)
            copy = _copy_out_once_read if is_unproven else copy_out
            return copy(roster, key, current, destination, select, progress)
        except (DataLostError, UnavailableError) as error:
            has_moved = roster.catch_up() or roster.layout.epoch != epoch
            if (has_moved or isinstance(listing, Glance)) and destination.rewind():
                continue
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
    start, end = _span(info, *select(info))
    if content := read_small(roster, manifest, start, end, destination.reserve):
        destination.write(content)
        progress(len(content))
    else:
        stripes = stripes_between(roster, manifest, start, end)
        download(roster, stripes, destination, progress, is_doubtful=commit.unacknowledged)
    return info


def _copy_out_once_read(
    roster: Roster,
    key: str,
    commit: Commit | None,
    destination: Destination,
    select: Select,
    progress: Progress,
) -> ObjectInfo:
    """Not even `select` hears of an object that cannot be read whole."""
    whole = Destination(buffer := BytesIO(), is_ours=False)
    whole.reserve = destination.reserve
    info = copy_out(roster, key, commit, whole, lambda _: (0, None), lambda _: None)
    start, end = _span(info, *select(info))
    if start < end:
        destination.write(buffer.getbuffer()[start:end])
        progress(end - start)
    return info


def object_info(commit: Commit, manifest: Manifest) -> ObjectInfo:
    is_multipart = "-" in (manifest.etag or "")  # A put's manifest can have a part too.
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
        part_sizes=tuple(size for _, size in manifest.parts) if is_multipart else (),
    )


def _span(info: ObjectInfo, offset: int, length: int | None) -> tuple[int, int]:
    if length is not None and length < 0:
        raise ArgumentError(f"length cannot be negative, and is {length}")
    if offset and offset >= info.size:
        raise ArgumentError(
            f"the range starts at byte {offset}, and {info.key!r} has {info.size} bytes"
        )
    start = offset if offset >= 0 else max(0, info.size + offset)
    return start, info.size if length is None else min(info.size, start + length)
