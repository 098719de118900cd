"""What the reconstructor remembers of a node, on a clock of our own.

It runs in a process of its own, since importing Swift patches logging and http.client.
"""

import subprocess
import sys

SCENE = """
import types, eventlet
from coopmsr_swift._requests import patience as module
from coopmsr_swift._requests.errors import *

now = 0.0
module.time = types.SimpleNamespace(monotonic=lambda: now)
patience = module.Patience(grace=0.5)
quick, slow = (dict(replication_ip="::1", replication_port=1, device=name) for name in "ab")

def ask(lateness):
    '''The quick node answers at once. Return whether the slow one was waited for.'''
    def answer(key):
        global now
        if key == "slow":
            eventlet.sleep(0.001 if patience.allowance(slow) > lateness else 1)
            now += lateness
    outcomes = patience.gather(dict(quick=quick, slow=slow), answer, bool, now)
    return not isinstance(outcomes["slow"], LateError)

# Lateness adds up, and is earned back.
assert ask(0.2) and ask(0.2) and not patience.avoids(slow)
assert 0.1 < patience.allowance(slow) < 0.15
now += 4
assert patience.allowance(slow) == patience.allowance(quick) == 0.5

# One that overdraws is avoided until it has answered, and then for ten times as long.
assert not ask(3)
assert patience.avoids(slow) and not patience.avoids(quick)
eventlet.sleep(1)
now += 29
assert patience.avoids(slow)
now += 2
assert not patience.avoids(slow)

patience.note_failure(slow, ArchiveGoneError(), 9)
assert not patience.avoids(slow)
patience.note_failure(slow, StalledError(), 1000)
now += 119
assert patience.avoids(slow)
now += 2
assert not patience.avoids(slow)
"""


def test_lateness_is_remembered_and_forgiven():
    result = subprocess.run([sys.executable, "-c", SCENE], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
