"""A folder node's requests, with a thousand objects and with a million."""

import os
import random
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from statistics import median

from coopmsr_s3._format.ids import Version
from coopmsr_s3._format.names import FOLDER, MANIFESTS, Kind, Name, stem
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.bucket import FolderBucket
from coopmsr_s3._node.folder.index import tables
from coopmsr_s3._node.folder.index.records import Record
from coopmsr_s3._node.folder.layout import Layout
from tests.coopmsr_s3.site import content, ignore

COUNTS = (1000, 1_000_000)
ROUNDS = 200
BODY = content(500)


def _name(number: int) -> Name:
    key = f"photos/{number * 2654435761 % (1 << 32):08x}.jpg"  # They arrive in no order.
    return Name(key, Version("1" * 34), Kind.MANIFEST, size=len(BODY))


def _fill(layout: Layout, count: int) -> None:
    """In one transaction, where the node would make one for each."""
    layout.create_home()
    with closing(tables.connect(layout.index)) as database:
        database.execute("PRAGMA cache_size = -1000000")
        database.execute("BEGIN")
        for number in range(count):
            tables.add(database, Record(str(_name(number)), len(BODY), "0" * 16, 0), BODY)
        database.execute("COMMIT")


def _look_up(bucket: FolderBucket, number: int) -> None:
    prefix = MANIFESTS + stem(_name(number).key) + FOLDER
    if len(bucket.list_page(prefix, "", None, ignore).objects) != 1:
        raise SystemExit("a key is missing")


def _list(bucket: FolderBucket, number: int) -> None:
    after = MANIFESTS + stem(f"photos/{number * 4099 % (1 << 31):08x}")
    if len(bucket.list_page(MANIFESTS, after, None, ignore, 400).objects) != 400:
        raise SystemExit("a page is short")


def _write(bucket: FolderBucket, number: int) -> None:
    bucket.write(str(_name(number)), BODY, ignore)


def scaling() -> None:
    requests: dict[str, Callable[[FolderBucket, int], None]] = {
        "Look up a key": _look_up,
        "List a page of 400": _list,
        "Write 500 bytes": _write,
    }
    dice = random.Random(0)
    with ExitStack() as stack:
        layouts = {n: Layout(stack.enter_context(tempfile.TemporaryDirectory())) for n in COUNTS}
        for count, layout in layouts.items():
            _fill(layout, count)
        buckets = {
            count: stack.enter_context(closing(FolderBucket(layout.folder, 120)))
            for count, layout in layouts.items()
        }
        print(f"Median ms with {COUNTS[0]:,} objects, with {COUNTS[1]:,}, and their ratio")
        for is_cold in (False, True):
            for title, request in requests.items():
                times: dict[int, list[float]] = {count: [] for count in COUNTS}
                for _ in range(ROUNDS):
                    for count, bucket in buckets.items():
                        if is_cold:
                            _forget(bucket, layouts[count])
                        start = time.perf_counter()
                        request(bucket, dice.randrange(count))
                        times[count].append(1000 * (time.perf_counter() - start))
                few, many = map(median, times.values())
                print(
                    f"| {title}{', cold' * is_cold} | {few:.2f} | {many:.2f} | {many / few:.2f} |"
                )


def _forget(bucket: FolderBucket, layout: Layout) -> None:
    """Empty SQLite's cache and the kernel's."""
    bucket._index.read(lambda database: database.execute("PRAGMA shrink_memory").fetchall())
    with files.opened(layout.index) as file:
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
