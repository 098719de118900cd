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
GROUPS = [
    (0,),
    (0,),
    (0,),
    (1,),
    (-1,),
    (-1,),
    (0, 1),
    (-1, -2),
    (1, 2),
    (1, 2),
    (0, 1, 2),
    (1, 2, 3),
]

groups = st.sampled_from(GROUPS)
outages = st.sampled_from([()] * 10 + GROUPS)
keys = st.sampled_from("aaaaaaab")
sizes = st.sampled_from([1, 1, 1, STRIPE, 0])
skews = st.sampled_from([0, 0, 2, 300, -300])
rots = st.tuples(
    st.just("rot"),
    groups,
    st.sampled_from([0, 0, 0, *range(8)]),
    st.sampled_from(["flipped", "unreadable"]),
)
events = st.one_of(
    st.sampled_from(
        [("die",), ("lose_answer",), ("truncate",), ("pause",), ("pause",), ("resume",)]
    ),
    st.sampled_from([("down", *group) for group in [(), *GROUPS]]),
    groups.map(lambda group: ("empty", *group)) | rots,
)
anywhere = st.lists(
    st.tuples(st.sampled_from(STAGES), st.integers(0, 9), events), min_size=1, max_size=2
)


def cues(*likely):
    """Nothing, anything, or one of the moments at which this command is most at risk."""
    return st.one_of(st.just(()), anywhere, st.sampled_from([[cue] for cue in likely]))


in_a_write = cues(
    *(("commit", count, ("die",)) for count in (1, 1, 2, 3)),
    *(("commit", count, ("pause",)) for count in (0, 0, 1)),
    ("shard", 0, ("truncate",)),
)
in_upkeep = cues(
    *(
        (stage, count, (event,))
        for stage, count in [("mark", 0), ("mark", 1), ("delete", 0), ("commit", 1)]
        for event in ("resume", "die", "pause")
    )
)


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

    @rule(down=outages, key=keys, size=sizes, skew=skews, cues=in_a_write)
    def put(self, down, key, size, skew, cues):
        self._history.down(*down)
        self._history.put(key, size, skew, cues)

    @rule(down=outages, key=keys, skew=skews, cues=in_a_write)
    def rm(self, down, key, skew, cues):
        self._history.down(*down)
        self._history.rm(key, skew, cues)

    @rule(
        down=st.sampled_from([(), (-1,), (-1, -2)]),
        skew=skews,
        copies=st.integers(1, 2),
        then=st.sampled_from(["put", "empty", "rot"]),
        group=groups,
    )
    def fail_to_overwrite(self, down, skew, copies, then, group):
        """Most faults start like this, so it gets a rule of its own."""
        self._history.down(*down)
        self._history.put("a", 1, skew, [("commit", copies, ("die",))])
        self._history.down(*group if then == "put" else ())
        if then == "put":
            self._history.put("a", 1)
        elif then == "empty":
            self._history.empty(*group)
        else:
            self._history.rot(group, 0, "flipped")

    @rule(
        size=sizes,
        copies=st.integers(0, 1),
        cue=st.tuples(
            st.sampled_from(["mark", "list", "delete"]), st.integers(0, 4), st.just(("resume",))
        ),
        cues=in_upkeep,
    )
    def race_gc(self, size, copies, cue, cues):
        self._history.down()
        self._history.put("a", size, 0, [("commit", copies, ("pause",))])
        self._history.gc(0, [cue, *cues])

    @rule(count=st.integers(1, 3), silent=st.integers(1, 3))
    def replace_nodes(self, count, silent):
        """A put labels them, and then others go down before any repair."""
        self._history.down()
        self._history.empty(*range(count))
        self._history.put("b", 1)
        self._history.down(*range(count, count + silent))

    @rule(down=outages, key=keys, cues=cues(("read", 1, ("pause",))))
    def get(self, down, key, cues):
        self._history.down(*down)
        self._history.get(key, cues)

    @rule(down=outages, deep=st.booleans(), cues=in_upkeep)
    def repair(self, down, deep, cues):
        self._history.down(*down)
        self._history.repair(deep, cues)

    @rule(age=st.sampled_from([0, 0, 600]), wait=st.sampled_from([0, 900, 4000]), cues=in_upkeep)
    def gc(self, age, wait, cues):
        self._history.down()
        self._history.wait(wait)
        self._history.gc(age, cues)

    @rule(
        down=outages,
        event=groups.map(lambda group: ("empty", *group)) | rots | st.just(("resume",)),
    )
    def suffer(self, down, event):
        self._history.down(*down)
        getattr(self._history, event[0])(*event[1:])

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
            stateful_step_count=6,
            deadline=None,
            database=None,
            derandomize=False,
            phases=[Phase.generate, Phase.shrink] if shrink else [Phase.generate],
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        )
        machine = seed(f"{number} {batch}")(lambda: StoreMachine(new_buckets))
        run_state_machine_as_test(machine, settings=options)
