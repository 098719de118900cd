"""Finds the objects that put -r leaves in the way of its files, since it deletes nothing."""

import os
import stat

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
            outer = prefix + "/".join(steps[:depth])
            return _clash(
                outer, path, f"a file, and {outer + '/'!r} is stored as a folder", "rm -r"
            )
        if not stat.S_ISDIR(mode):
            return None
    return _clash(key, path, f"a folder, and {key!r} is stored as a file", "rm")


def _clash(key: str, path: str, what: str, command: str) -> FileResult:
    advice = f"`get -r` cannot restore both, so remove the stale one with `coopmsr {command}`"
    return FileResult(key, path, "failed", reason=f"it is {what}. {advice}")
