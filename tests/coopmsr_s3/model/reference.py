"""What a store may say about one key, after any history. It knows nothing of how a store works."""

import math
from dataclasses import dataclass, field


@dataclass(eq=False)
class Write:
    value: bytes | None  # None for a deletion.
    began: float
    ended: float = math.inf
    acknowledged: bool = False
    versions: set[str] = field(default_factory=set)


class Register:
    def __init__(self):
        self.writes = [Write(None, -1, -1, acknowledged=True)]

    def begin(self, value, now):
        self.writes.append(Write(value, now))
        return self.writes[-1]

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
