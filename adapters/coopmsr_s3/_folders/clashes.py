"""Finds the objects that put -r leaves in the way of its files, since it deletes nothing."""

import os
import stat

from coopmsr_s3._catalog.current import current_copies
from coopmsr_s3._catalog.listings import look_up
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._format.names import Kind
from coopmsr_s3._reports import FileResult


def find_clash(folder: str, prefix: str, key: str) -> FileResult | None:
    """For an object that has no file. `get -r` could restore only one side of a clash."""
    steps = key[len(prefix) :].split("/")
    path = folder
    for depth, step in enumerate(steps, 1):
        if step in ("", ".", ".."):
            return None
        path = os.path.join(path, step)
        try:
            mode = os.lstat(path).st_mode
        except (OSError, ValueError):
            return None
        if stat.S_ISREG(mode) and depth < len(steps):
            return _clash(prefix + "/".join(steps[:depth]) + "/", path)
        if not stat.S_ISDIR(mode):
            return None
    return _clash(key, path)


def clash_at_the_top(store: StoreRoster, folder: str, prefix: str) -> list[FileResult]:
    """The folder itself may have been stored as a file."""
    roster = store.at(key := prefix[:-1])
    copies = current_copies(roster, look_up(roster, key)) if key else []
    return [_clash(key, folder)] if copies and copies[0].name.kind is Kind.MANIFEST else []


def _clash(key: str, path: str) -> FileResult:
    was, now, command = ("folder", "file", "rm -r") if key[-1] == "/" else ("file", "folder", "rm")
    reason = (
        f"it is stored as a {was}, and {path!r} is now a {now}. "
        f"`get -r` cannot restore both, so remove it with `coopmsr {command}`"
    )
    return FileResult(key, None, "failed", reason=reason)
