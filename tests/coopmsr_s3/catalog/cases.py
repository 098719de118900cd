"""Listings of one key at 4+3, written as tables. A quorum is 5."""

import time
from datetime import datetime, timezone

from coopmsr_s3._catalog.listings import ListedName, listing_of
from coopmsr_s3._config import parse_config
from coopmsr_s3._format.ids import UploadId, Version
from coopmsr_s3._format.names import MANIFESTS, PARTS, SHARDS, UPLOADS, Kind, Name
from coopmsr_s3._node.bucket import ListedObject

ALL = "0123456"
NODES = [{"endpoint": "http://127.0.0.1:1", "bucket": f"node-{node}"} for node in ALL]
CONFIG = parse_config({"code": {"k": 4, "m": 3}, "node": NODES})
UPLOAD = UploadId("u" + "0" * 16)
HOUR = 3600


def id_of(word):
    """`v2` is a version, `p1` a part of the one upload, and `p0` that upload itself."""
    number = int(word[1:])
    if word[0] == "v":
        return Version(f"{number:016x}".ljust(32, "0"))
    return type(UPLOAD.own)(UPLOAD.part_prefix(number).ljust(32, "0"))


def word_for(name):
    number = name.id.generation if isinstance(name.id, Version) else name.id.number
    return f"{'v' if isinstance(name.id, Version) else 'p'}{number} {name.kind}"


def listing(text, silent=""):
    """Each item is an id, its kinds, and optionally its nodes and its age in hours:
    `v1 stripe+manifest; v2 alive on=012 age=2`.
    """
    answers = {int(node): [] for node in ALL if node not in silent}
    for item in filter(str.strip, text.split(";")):
        word, kinds, *pairs = item.split()
        options = {"on": ALL, "age": 0} | dict(pair.split("=") for pair in pairs)
        written = time.monotonic() - float(options["age"]) * HOUR
        for kind in kinds.split("+"):
            name = Name("key", id_of(word), Kind(kind))
            listed = ListedObject(str(name), 1, "", datetime.now(timezone.utc), written)
            for node in answers.keys() & map(int, options["on"]):
                answers[node].append(ListedName(name, node, listed))
    return listing_of("key", answers, (MANIFESTS, SHARDS, PARTS, UPLOADS))
