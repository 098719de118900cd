"""An object's MD5, which takes longer than any other stage of a put and so runs beside them."""

import hashlib
from collections import deque
from concurrent.futures import Future

from coopmsr_s3._node.threads import Pool

_WORTH_A_THREAD = 2 << 20
_LEAST_STEP = 512 << 10
_MOST_STEP = 32 << 20  # A put that fails leaves at most this much to run on.


class BackgroundMd5:
    """Follows the filling of buffers. A short source is hashed by its caller, with no thread."""

    def __init__(self) -> None:
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._thread = Pool(1)
        self._steps: deque[tuple[object, Future[None]]] = deque()
        self._is_threaded = False

    def offer(self, unhashed: memoryview, *, is_last: bool = False) -> int:
        """Return how much is taken: all, or nothing for now. It is read until `release`."""
        while self._steps and self._steps[0][1].done():
            self._steps.popleft()[1].result()
        if not self._is_threaded and len(unhashed) < _WORTH_A_THREAD:
            if not is_last:
                return 0
            self._md5.update(unhashed)
            return len(unhashed)
        # Between steps the thread waits for the GIL. So one that has work gets few and long ones.
        if not is_last and (len(unhashed) < _LEAST_STEP or len(self._steps) > 1):
            return 0
        self._is_threaded = True
        for start in range(0, len(unhashed), _MOST_STEP):
            step = self._thread.submit(self._md5.update, unhashed[start : start + _MOST_STEP])
            self._steps.append((unhashed.obj, step))
        return len(unhashed)

    def release(self, buffer: memoryview) -> None:
        """Wait until none of this memory is left to hash."""
        while any(memory is buffer.obj for memory, _ in self._steps):
            self._steps.popleft()[1].result()

    def hexdigest(self) -> str:
        while self._steps:
            self._steps.popleft()[1].result()
        return self._md5.hexdigest()

    def close(self) -> None:
        self._thread.close()
