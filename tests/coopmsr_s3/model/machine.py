"""Draws histories. Each command also says which nodes are down, which keeps histories short."""

import itertools
import sys

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from tests.coopmsr_s3.model.history import History
from tests.coopmsr_s3.model.truth import STRIPE
from tests.coopmsr_s3.model.world import STAGES

SHAPES = [(2, 2), (3, 2), (4, 3), (2, 3)]
GROUPS = [(0,), (0,), (1,), (-1,), (0, 1), (-1, -2), (0, -1), (1, 2), (0, 1, 2), (-1, -2, -3)]

nodes = st.integers(0, 6)
outages = st.sampled_from([()] * 8 + GROUPS)
keys = st.sampled_from("aaaab")
sizes = st.sampled_from([1, 1, STRIPE, 0])
skews = st.sampled_from([0, 0, 300, -300, 2])
rots = st.tuples(
    st.just("rot"), nodes, st.integers(0, 7), st.sampled_from(["flipped", "unreadable"])
)
events = st.one_of(
    st.sampled_from([("die",), ("lose_answer",), ("truncate",), ("wait", 900)]),
    st.sampled_from([("down", *group) for group in [(), *GROUPS]]),
    st.sampled_from([("gc",), ("repair",), ("put", "a", 1), ("put", "b", 1), ("rm", "a")]),
    st.tuples(st.just("empty"), nodes),
    rots,
)
deaths_in_a_commit = st.sampled_from([[("commit", count, ("die",))] for count in (1, 1, 2, 3, 4)])
any_cue = st.tuples(st.sampled_from(STAGES), st.integers(0, 9), events)
cues = st.one_of(st.just(()), deaths_in_a_commit, st.lists(any_cue, min_size=1, max_size=2))


class StoreMachine(RuleBasedStateMachine):
    finished = 0

    def __init__(self, new_buckets):
        super().__init__()
        self._new_buckets = new_buckets
        self._history = None

    @initialize(
        shape=st.sampled_from(SHAPES),
        node_skew=skews,
        size=st.sampled_from([1, 1, STRIPE, 0, None]),
    )
    def start(self, shape, node_skew, size):
        self._history = History(*shape, node_skew, self._new_buckets(sum(shape)))
        if size is not None:
            self._history.put("a", size)

    @rule(down=outages, key=keys, size=sizes, skew=skews, cues=cues)
    def put(self, down, key, size, skew, cues):
        self._history.down(*down)
        self._history.put(key, size, skew, cues)

    @rule(down=outages, key=keys, skew=skews, cues=cues)
    def rm(self, down, key, skew, cues):
        self._history.down(*down)
        self._history.rm(key, skew, cues)

    @rule(down=outages, key=keys, cues=cues)
    def get(self, down, key, cues):
        self._history.down(*down)
        self._history.get(key, cues)

    @rule(down=outages, deep=st.booleans(), cues=cues)
    def repair(self, down, deep, cues):
        self._history.down(*down)
        self._history.repair(deep, cues)

    @rule(age=st.sampled_from([0, 600]), wait=st.sampled_from([0, 900, 4000]), cues=cues)
    def gc(self, age, wait, cues):
        self._history.down()
        self._history.wait(wait)
        self._history.gc(age, cues)

    @rule(down=outages, emptied=st.sampled_from(GROUPS))
    def empty(self, down, emptied):
        self._history.down(*down)
        self._history.empty(*emptied)

    @rule(event=rots)
    def rot(self, event):
        self._history.rot(*event[1:])

    @invariant()
    def get_and_ls_agree_with_the_reference(self):
        self._history.check()

    def teardown(self):
        if not self._history:
            return
        try:
            if sys.exc_info()[0] is None:
                self._history.heal()
                StoreMachine.finished += 1
        finally:
            self._history.close()


def explore(histories, number, new_buckets=lambda count: None, *, shrink=True):
    """Run this many histories to their end, from the seed `number`."""
    StoreMachine.finished = 0
    for batch in itertools.count():
        if (left := histories - StoreMachine.finished) <= 0:
            return
        options = settings(
            max_examples=min(left, 500),
            stateful_step_count=8,
            deadline=None,
            database=None,
            derandomize=False,
            phases=[Phase.generate, Phase.shrink] if shrink else [Phase.generate],
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        )
        machine = seed(f"{number} {batch}")(lambda: StoreMachine(new_buckets))
        run_state_machine_as_test(machine, settings=options)
