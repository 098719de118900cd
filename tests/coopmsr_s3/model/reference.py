"""What a store may say about one key, after any history. It knows nothing of how a store works."""

import math
from dataclasses import dataclass, field


@dataclass(eq=False)
class Write:
    value: bytes | None  # None for a deletion.
    began: float
    ended: float = math.inf
    """When it returned, or was first seen by a reader."""
    acknowledged: bool = False
    commits: list = field(default_factory=list)


class Register:
    def __init__(self):
        self.writes = [Write(None, -1, -1, acknowledged=True)]

    def begin(self, value, now):
        self.writes.append(Write(value, now))
        return self.writes[-1]

    def observe(self, value, now):
        """A write takes effect at most once. So one that was read has ended, whatever its writer
        goes on to do.
        """
        writes = [write for write in self.live if write.value == value]
        if len(writes) == 1:
            writes[0].ended = min(writes[0].ended, now)

    @property
    def live(self):
        """A write may count until one that began after its end is acknowledged.

        So a failed write may take effect, at any later time, and never over a later one.
        """
        latest = max(write.began for write in self.writes if write.acknowledged)
        return [write for write in self.writes if write.ended >= latest]

    @property
    def values(self):
        return {write.value for write in self.live}
