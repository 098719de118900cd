"""What a cluster's devices hold, as a value that can be compared and put back."""

import hashlib
import os
import shutil
from dataclasses import dataclass, field

from tests.coopmsr_swift.cluster import stored_metadata


@dataclass(frozen=True)
class File:
    digest: str
    metadata: dict
    content: bytes = field(compare=False, repr=False)
    attributes: dict = field(compare=False, repr=False)


def read_disks(cluster):
    """For the directory of each object on each device, its files by name."""
    disks = {}
    for path in cluster.data_files("*"):
        content = path.read_bytes()
        metadata = {_as_text(k): _as_text(v) for k, v in stored_metadata(path).items()}
        attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
        file = File(hashlib.sha1(content).hexdigest(), metadata, content, attributes)
        disks.setdefault(path.parent.relative_to(cluster.devices), {})[path.name] = file
    return disks


def changes(before, after):
    """The directories that differ, as they are `after`."""
    return {
        place: after.get(place, {})
        for place in before.keys() | after.keys()
        if before.get(place) != after.get(place)
    }


def restore_disks(cluster, disks):
    for place, files in changes(read_disks(cluster), disks).items():
        directory = cluster.devices / place
        shutil.rmtree(directory, ignore_errors=True)
        for name, file in files.items():
            directory.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(file.content)
            for attribute in file.attributes.items():
                os.setxattr(directory / name, *attribute)
        (directory.parents[1] / "hashes.pkl").unlink(missing_ok=True)


def _as_text(item):
    """Swift 2.30's ssync encodes metadata in UTF-8 once too often, at each hop. We may not."""
    text = item.decode()
    try:
        while not text.isascii():
            text = text.encode("latin-1").decode()
    except UnicodeError:
        pass
    return text
