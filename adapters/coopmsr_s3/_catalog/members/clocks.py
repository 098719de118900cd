"""The time, for writers whose own clocks may be wrong."""

import time
from statistics import median_low

from coopmsr_s3._node.node import Nodes

_SLACK = 3  # Seconds. A server gives its time to the second, and the answer then travels.


def agreed_time(nodes: Nodes) -> float:
    """This machine's, unless most of the servers disagree with it."""
    ours = time.time_ns() / 1e9
    clocks = [clock for node in nodes if (clock := node.clock) is not None]
    theirs = median_low(clocks) if clocks else ours
    return ours if -1 <= ours - theirs <= _SLACK else theirs
