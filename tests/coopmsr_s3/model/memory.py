"""A bucket in memory. `test_buckets.py` holds it to the same contract as a real one."""

import hashlib
import io
import time
from contextlib import contextmanager
from datetime import UTC, datetime

from coopmsr_s3._errors import Absent, Damaged
from coopmsr_s3._node.bucket import Body, Condition, Leftovers, ListedObject, Page


class MemoryBucket:
    keeps_empty_folders = counts_hidden_names = is_at_hand = False

    def __init__(self, page_size=1000):
        self._page_size = page_size
        self._objects = {}
        self.clock_offset = time.time() - time.monotonic()

    def create(self):
        pass

    def write(self, path, content, watch):
        etag = hashlib.md5(content).hexdigest()
        listed = ListedObject(path, len(content), etag, datetime.now(UTC), time.monotonic())
        self._objects[path] = bytes(content), listed
        return True

    def write_soon(self, path, content):
        return None

    @contextmanager
    def read(self, path, span, watch):
        if path not in self._objects:
            raise Absent("is missing")
        content = self._objects[path][0]
        first, end = span or (0, len(content))
        if span and first >= len(content):
            raise Damaged("is too short")
        sent = span and (first, min(end, len(content)))
        yield Body(sent, len(content), io.BytesIO(content[first:end]).readinto)

    def list_page(self, prefix, after, token, watch, limit=None):
        paths = sorted(p for p in self._objects if p.startswith(prefix) and p > (token or after))
        page = paths[: self._page_size]
        return Page([self._objects[p][1] for p in page], page[-1] if page != paths else None)

    def delete(self, path, watch):
        self._objects.pop(path, None)

    def inspect(self):
        return Condition()

    def mend(self, vet_label):
        return False

    def free_leftovers(self, *, dry_run):
        return Leftovers()

    def let_go(self):
        pass

    def close(self):
        pass
