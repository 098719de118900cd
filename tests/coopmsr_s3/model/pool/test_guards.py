"""Each guard has a history that passes with it, and fails without."""

import pytest

from tests.coopmsr_s3.model.drawing import DIE, PAUSE, RESUME
from tests.coopmsr_s3.model.pool.guards import WITHOUT
from tests.coopmsr_s3.model.pool.history import replay
from tests.coopmsr_s3.model.stage import STRIPE, A, B

FIXED, POOL, EMPTY_POOL = ("start", 0, 3, 1), ("start", 1, 3, 1), ("start", 1, 3, None)
ADD, PUT = ("add", 1), ("put", A, 1)
BOTH_HAVE_A_LEASE = [("use", 1), ("use", 0)]
WITH_STRAYS_LEFT = ("rebalance", (), [("free", 0, DIE)])


def first_put_stalls(after_labels):
    stalled = "put", B, 1, 0, [("label", after_labels, PAUSE)]
    return "start", 0, 3, None, [("down", 0), stalled, ("down",), PUT]


HISTORIES = {
    "a lease on a layout ends": [FIXED, ADD, ("use", 1), ("rebalance", (0,)), PUT],
    "a rebalance waits it out": [
        *[POOL, *BOTH_HAVE_A_LEASE, ("lose", 0), ("rebalance",), ("come_back",), ("down", 1)],
        *[PUT, ("down", 2, 3, 4), ("use", 1)],
    ],
    "a step is taken again in a new layout": [
        *[FIXED, ADD, ("put", A, 1, 0, [("commit", 0, PAUSE)]), ("rebalance", (0,)), RESUME],
    ],
    "and so is a stripe": [
        *[FIXED, ADD, ("put", A, STRIPE, 0, [("shard", 0, PAUSE)]), ("rebalance", (0,)), RESUME],
    ],
    "a write goes to both nodes of a move": [
        *[FIXED, ADD, *BOTH_HAVE_A_LEASE, ("rebalance", (0,), [("layout", 4, PAUSE)])],
        *[("down", 1), PUT, ("down", 2, 3), ("use", 1)],
    ],
    "a listing is of both": [
        *[("start", 0, 3, None), ("down", 1), PUT, ("down",), ADD],
        *[("rebalance", (0,), [("shard", 0, DIE)]), ("down", 2, 3)],
    ],
    "a read falls back": [FIXED, ADD, ("rebalance", (0,), [("shard", 0, DIE)]), ("down", 2, 3)],
    "a dropped node's place is first vacant": [
        *[POOL, *BOTH_HAVE_A_LEASE, ("lose", 0), ("rebalance", (), [("layout", 3, PAUSE)])],
        *[("come_back",), ("down", 1), PUT, ("down", 2, 3, 4), ("use", 1)],
    ],
    "its heir is no witness": [
        *[EMPTY_POOL, ("down", 1), PUT, ("down",), ("lose", 0)],
        *[("rebalance", (), [("shard", 0, DIE)]), ("down", 3, 4)],
    ],
    "nor once it is drained": [
        *[EMPTY_POOL, ("down", 1), PUT, ("down",), ADD, ("lose", 0)],
        *[("rebalance", (), [("shard", 0, DIE)]), ("drain", 2, [("shard", 0, DIE)])],
        ("down", 3, 4),
    ],
    "a move takes every name": [FIXED, ADD, ("rebalance", (0,))],
    "and verifies each": [FIXED, ("rot", (0,), 1, "flipped"), ADD, ("rebalance", (0,))],
    "a move with a key undone is not finished": [
        *[FIXED, ADD, ("rebalance", (0,), [("shard", 0, ("fail_once", 4))])],
    ],
    "nor a rebuild": [
        *[EMPTY_POOL, ("down", 1), PUT, ("down",), ("lose", 0)],
        *[("rebalance", (), [("commit", 0, ("fail_once", 1, 2))]), ("down", 3, 4)],
    ],
    "nor one whose listing was missed": [
        *[EMPTY_POOL, ("down", 1), PUT, ("down",), ("lose", 0)],
        *[("rebalance", (), [("list commits", 7, ("fail_once", 3, 4))]), ("down", 3, 4)],
    ],
    "a move is turned round": [
        *[FIXED, ADD, ("drain", 0, [("ballot", 8, DIE)]), ("empty", 0), ("repair",)],
        *[ADD, ("rot", (1, 2), 0, "flipped"), ("drain", 4)],
    ],
    "strays go only in their own layout": [
        *[FIXED, PUT, ADD, WITH_STRAYS_LEFT, ("gc", 0, [("read", 0, PAUSE)])],
        *[("rebalance", (4,)), RESUME],
    ],
    "and before their node joins again": [
        *[FIXED, ADD, WITH_STRAYS_LEFT, ("rebalance", (0,), [("free", 0, ("fail_once", 1))])],
    ],
    "repair writes only in its own layout": [
        *[("start", 0, 3, None), ("down", 0), PUT, ("down",)],
        *[
            ("repair", False, [("read", 1, PAUSE)]),
            ADD,
            ("rebalance",),
            ("rebalance", (0,)),
            RESUME,
        ],
    ],
    "a moving place's previous node stays refilling": [
        *[FIXED, ("down", 1), PUT, ("down",), ("empty", 0), ("put", B, 1), ADD],
        *[("drain", 0, [("shard", 0, DIE)]), ("fill", 1, 4), ("repair",), ("down", 2, 3)],
    ],
    "and so does its new one": [
        *[POOL, ADD, ("at", [3], "down"), PUT, ("at", [0], "drain", [("ballot", 16, PAUSE)])],
        *[("at", [0], "empty"), ("repair",), RESUME, ("at", [1, 2], "down")],
    ],
    "first writers agree on an id": [first_put_stalls(after_labels=16)],
    "and a late one finds it in a label": [first_put_stalls(after_labels=4)],
    "a rebalance adopts an offer": [
        *[FIXED, ADD, ("rebalance", (0,), [("layout", 0, DIE)]), ADD],
    ],
}
FINDINGS = "may not|too few copies|is hidden|is lost|wrong bytes"


@pytest.mark.parametrize("damage", [("crack", (-1,), 1, 0), ("rot", (-1,), 0, "unreadable")])
def test_a_newcomer_is_damaged_between_its_label_and_its_first_layout(damage):
    replay((2, 2), [FIXED, ADD, ("rebalance", (), [("ballot", 0, DIE)]), damage])


def test_a_write_may_miss_a_node_that_another_command_found_down():
    stalled = ("put", A, 1, 0, [("list commits", 8, PAUSE)], "now")
    steps = [("start", 1, 3, 0), ("gc", 0, [("list", 1, PAUSE)]), stalled, ("down", 1)]
    replay((2, 2, 0, False, True), [*steps, ("put", A, 1, 0, [], "absent"), RESUME, RESUME])


def test_a_completion_is_confirmed_by_a_node_whose_drop_is_not_announced():
    steps = [POOL, ("at", [0], "lose"), ("rebalance", (), [("layout", 0, DIE)]), ("come_back",)]
    replay(
        (2, 3), [*steps, ("at", [4], "down"), ("upload", A, (1,)), ("complete", A), ("confirm", A)]
    )


def test_a_node_that_is_emptied_as_it_is_given_a_layout_gets_no_label():
    steps = [POOL, ("rebalance", (0,), [("layout", 0, ("down", 1, 2))]), ("down",)]
    steps += [("repair", True, [("delete", 0, PAUSE)]), ("at", [2], "down"), PUT]
    steps += [("at", [0], "empty"), ("at", [1, 4, 3], "down"), RESUME]
    replay((2, 3, 0, False, True), steps)


@pytest.mark.parametrize("guard", WITHOUT)
def test_a_known_history_needs_the_guard(guard, monkeypatch):
    setting = 2, 2, 0, False, guard == "a lease on a layout ends"
    replay(setting, HISTORIES[guard])
    monkeypatch.setattr(*WITHOUT[guard])
    with pytest.raises(AssertionError, match=FINDINGS):
        replay(setting, HISTORIES[guard])
