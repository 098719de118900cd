"""The room that a folder keeps back, so that a full store can still delete."""

import os

from coopmsr_s3._node.folder import faults

KEPT_BACK = 32 << 20
"""From data. Tombstones, marks, labels and layouts may use it."""
KEPT_FROM_ALL = 4 << 20
_INODES_KEPT_BACK = 16


def has_room(folder: str, size: int, *, for_a_file: bool = False) -> bool:
    try:
        disk = os.statvfs(folder)
    except FileNotFoundError:
        raise faults.missing() from None
    if disk.f_flag & os.ST_RDONLY:
        raise faults.read_only()
    if for_a_file and disk.f_favail < min(disk.f_files, _INODES_KEPT_BACK):
        return False
    return not disk.f_blocks or disk.f_bavail * disk.f_frsize >= size
