"""Which disks a folder lies on, as far as Linux tells."""

import os
from pathlib import Path

_BLOCK_DEVICES = Path("/sys/dev/block")


def devices_of(folder: str) -> frozenset[str]:
    number = os.stat(folder).st_dev
    name = f"{os.major(number)}:{os.minor(number)}"
    device = _BLOCK_DEVICES / name
    return _disks_under(device.resolve()) if device.exists() else frozenset([name])


def _disks_under(device: Path) -> frozenset[str]:
    """Through partitions, and through what LVM, RAID or encryption is built on."""
    if (device / "partition").exists():
        return _disks_under(device.parent)
    below = [disk for part in device.glob("slaves/*") for disk in _disks_under(part.resolve())]
    return frozenset(below or [device.name])
