"""How the reconstructor judges a node's speed, and what it remembers, on a clock of our own.

It runs in a process of its own, since importing Swift patches logging and http.client.
"""

import subprocess
import sys

import pytest

LATENESS = """
import types, eventlet
from coopmsr_swift._requests import credit, patience as module
from coopmsr_swift._requests.errors import *

now = 0.0
module.time = credit.time = types.SimpleNamespace(monotonic=lambda: now)
patience = module.Patience(grace=0.5)
quick, slow = (dict(id=n, replication_ip="::1", replication_port=1, device=n) for n in "ab")

def time_for(node):
    return patience.time_for(node, credit.Credit())

def ask(lateness):
    '''The quick node answers at once. Return whether the slow one was waited for.'''
    def answer(key):
        global now
        if key == "slow":
            eventlet.sleep(0.001 if time_for(slow) > lateness else 1)
            now += lateness
    outcomes = patience.gather(dict(quick=quick, slow=slow), answer, bool, credit.Credit())
    return not isinstance(outcomes["slow"], LateError)

assert 0.04 < time_for(slow) < 0.06

# Work earns credit, which waits use up.
earned = credit.Credit()
now += 3
assert earned.of(slow) == 3
now += 2
assert (earned.spend(slow, 2), earned.of(slow), earned.of(quick)) == (0, 1, 5)
now += 4
assert (earned.spend(slow, 4), earned.of(slow)) == (3, 0)

# Lateness adds up, and is earned back.
assert ask(0.2) and ask(0.2) and not patience.avoids(slow)
assert 0.1 < time_for(slow) < 0.15
now += 4
assert time_for(slow) == time_for(quick) == 0.5

# One that overdraws is avoided until it has answered, and then for ten times as long.
assert not ask(3)
assert patience.avoids(slow) and not patience.avoids(quick)
eventlet.sleep(1)
now += 29
assert patience.avoids(slow)

# Meanwhile it is not waited for, and that does not count against it.
now += 0.9
assert not ask(0.2)
eventlet.sleep(1)
assert not patience.avoids(slow)

patience.note_failure(slow, ArchiveGoneError(), 9)
assert not patience.avoids(slow)
patience.note_failure(slow, StalledError(), 1000)
now += 119
assert patience.avoids(slow)
now += 2
assert not patience.avoids(slow)
"""

PACES = """
from types import SimpleNamespace as Stub
from coopmsr_swift._pattern import Pattern
from coopmsr_swift._requests import range_reader
from coopmsr_swift._requests.servers import BLOCK

def pace(*arrivals):
    '''Of a response whose blocks arrive at these times, with these sizes.'''
    clock, coming = Stub(now=0), list(arrivals)
    range_reader.time = Stub(monotonic=lambda: clock.now)

    def receive(response):
        clock.now, size = coming.pop(0) if coming else (clock.now, 0)
        return bytes(size)

    response = Stub(getheader=lambda name: "yes", close=lambda: None)
    pattern = Pattern.of_range(0, sum(size for _, size in arrivals))
    servers = Stub(get=lambda *_: response, receive=receive)
    reader = range_reader.RangeReader(servers, Stub(filtered=True), pattern)
    assert len(reader.read(pattern.size)) == pattern.size
    return reader.seconds_per_block

assert pace((2, BLOCK), (4, BLOCK), (99, BLOCK)) == 2  # a slow link
assert pace((2, BLOCK), (2, BLOCK)) == 0.05  # a slow start
assert pace((0.02, BLOCK), (0.02, BLOCK)) == 0.02  # read-ahead
assert pace((2, BLOCK), (2, 9)) == pace((2, 9)) == 2  # too short to tell
"""


@pytest.mark.parametrize("scene", [LATENESS, PACES], ids=["lateness is forgiven", "paces"])
def test_on_a_clock_of_our_own(scene):
    result = subprocess.run([sys.executable, "-c", scene], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
