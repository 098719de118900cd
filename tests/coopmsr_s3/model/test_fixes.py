"""The model can fail: it finds the fault behind each guard, once that guard is taken out."""

from contextlib import closing

import pytest

from tests.coopmsr_s3.model.fixes import WITHOUT
from tests.coopmsr_s3.model.history import History
from tests.coopmsr_s3.model.machine import explore

DIES_AFTER_ONE_COMMIT = [("commit", 1, ("die",))]
RACE_WITH_GC = [
    ("put", "a", 1, 0, [("commit", 0, ("pause",))]),
    ("gc", 0, [("mark", 0, ("resume",))]),
]
# A shape, and the steps that follow one put. These are the model's findings, cut short.
HISTORIES = {
    "a source must not change": ((2, 2), [("put", "a", 4096, 0, [("shard", 0, ("truncate",))])]),
    "a writer looks for traces": (
        (2, 2),
        [("put", "a", 1, 2, DIES_AFTER_ONE_COMMIT), ("down", 0), ("put", "a", 1)],
    ),
    "a low version is written again": ((2, 2), [("put", "a", 1, 2), ("put", "a", 1)]),
    "a failed write is passed over": (
        (3, 2),
        [("down", -1), ("put", "a", 1, 0, DIES_AFTER_ONE_COMMIT), ("rot", (0, 1), 0, "flipped")],
    ),
    "an empty node is no witness": ((2, 3), [("empty", -1, 0), ("down", 1, 2, 3)]),
    "nor one that is being refilled": (
        (2, 3),
        [("empty", -1, 0), ("put", "b", 1), ("down", 1, 2, 3)],
    ),
    "gc looks again before it voids": ((2, 2), RACE_WITH_GC),
    "a suspect mark expires": ((2, 2), RACE_WITH_GC),
}
FINDINGS = "may not|is hidden|garbage is left"


def replay(shape, steps):
    with closing(History(*shape)) as history:
        for name, *arguments in [("put", "a", 1), *steps]:
            getattr(history, name)(*arguments)
            history.check()
        history.heal()


@pytest.mark.parametrize("fix", WITHOUT)
def test_a_known_history_needs_the_fix(fix, monkeypatch):
    replay(*HISTORIES[fix])
    monkeypatch.setattr(*WITHOUT[fix])
    with pytest.raises(AssertionError, match=FINDINGS):
        replay(*HISTORIES[fix])


@pytest.mark.certify
@pytest.mark.parametrize("fix", WITHOUT)
def test_random_histories_find_the_fault(fix, monkeypatch):
    monkeypatch.setattr(*WITHOUT[fix])
    with pytest.raises(AssertionError, match=FINDINGS):
        explore(5000, 0, shrink=False)


def test_repair_keeps_the_proof_that_a_write_failed():
    replay(
        (2, 3), [("down", 1), ("rm", "a", 0, [("commit", 3, ("die",))]), ("down",), ("empty", 0)]
    )


def test_repair_voids_a_failed_write_whose_shards_cannot_be_read():
    failure = [("down", -1), ("put", "a", 1, 0, DIES_AFTER_ONE_COMMIT), ("down",)]
    replay((2, 2), [*failure, ("rot", (1, 2), 0, "unreadable")])


def test_a_void_write_makes_no_witness_of_a_replaced_node():
    voided = [
        ("put", "a", 1, 0, [("commit", 0, ("pause",))]),
        ("gc", 0, [("delete", 0, ("resume",))]),
    ]
    replay((2, 3), [("empty", 3, 4), *voided, ("down", 0, 1, 2)])


def test_a_manifest_is_not_lost_while_a_silent_node_may_have_it():
    failure = ("put", "b", 0, 0, [("commit", 2, ("die",))])
    replay((4, 3), [failure, ("rot", (0,), 1, "flipped"), ("down", 1)])
