"""The model can fail: it finds the fault behind each of these guards, once that is taken out."""

import pytest

from tests.coopmsr_s3.model.drawing import DIE, PAUSE, RESUME
from tests.coopmsr_s3.model.fixes import WITHOUT
from tests.coopmsr_s3.model.history import replay
from tests.coopmsr_s3.model.search import explore
from tests.coopmsr_s3.model.stage import BUCKET, A, B

ONE_COMMIT = [("commit", 1, DIE)]
SERVING = (2, 2, 0, False, True)
HELD = [("commit", 0, PAUSE)]
RACE_WITH_GC = [("put", A, 1, 0, HELD), ("gc", 0, [("mark", 0, RESUME)])]
# A setting, and the steps that follow one put. These are the model's findings, cut short.
HISTORIES = {
    "gc needs a whole listing": (
        (2, 3),
        [
            *[("down", -1), ("upload", B, (1,)), ("complete", B), ("down",)],
            ("gc", 0, [("list commits", 10, ("fail_once", 0, 1, 2, 3))]),
        ],
    ),
    "a put commits once": ((3, 2), [("put", A, 1, 0, [("commit", 4, PAUSE)]), ("rm", A)]),
    "rm -r finishes a deletion": (
        (2, 3),
        [("rm_folder", ONE_COMMIT), ("down", 1, 2, 3), ("rm_folder",)],
    ),
    "a writer looks for marks": ((2, 2), [("put", A, 1, 0, HELD), ("gc",)]),
    "a lease ends": (SERVING, [("put", A, 1, 0, HELD), ("gc",)]),
    "gc waits out a lease": (SERVING, [("put", A, 1, 0, HELD), ("gc",)]),
    "a glance takes enough nodes": (
        SERVING,
        [step for node in range(4) for step in [("down", node), ("put", A, 1)]],
    ),
    "a long write looks for its shards": (
        (2, 2, 0, True),
        [("put", A, 1, 0, [("shard", 3, PAUSE)]), ("gc",), ("wait", 4000), ("gc",), RESUME],
    ),
    "and for a mark on a silent node": (
        (2, 2, 0, True),
        [
            *[("rm", A, 0, [("mark", 3, PAUSE)]), ("gc",), ("wait", 4000)],
            *[("gc", 0, [("delete", 3, DIE)]), ("down", 3), RESUME],
        ],
    ),
    "a writer looks for traces": (
        (2, 2),
        [("put", A, 1, 2, ONE_COMMIT), ("down", 0), ("put", A, 1)],
    ),
    "a low version is sent again": ((2, 2), [("put", A, 1, 2), ("put", A, 1)]),
    "a source must not change": ((2, 2), [("put", A, 4096, 0, [("shard", 0, ("truncate",))])]),
    "put -r redoes a failed write": (
        (2, 3),
        [("put_folder", (), ONE_COMMIT), ("put_folder", ()), ("down", 0)],
    ),
    "a failed write is passed over": (
        (3, 2),
        [("down", -1), ("put", A, 1, 0, ONE_COMMIT), ("rot", (0, 1), 0, "flipped")],
    ),
    "an empty node is no witness": ((2, 3), [("empty", -1, 0), ("down", 1, 2, 3)]),
    "nor one that is being refilled": (
        (2, 3),
        [("empty", -1, 0), ("put", B, 1), ("down", 1, 2, 3)],
    ),
    "repair copies on witnesses' word": (
        (2, 2),
        [
            *[("rm", A), ("down", 3), ("put", A, 1)],
            *[("empty", 0), ("put", B, 1), ("down", 1, 2), ("repair",)],
        ],
    ),
    "gc looks again before it voids": ((2, 2), RACE_WITH_GC),
    "gc looks for a completion's trace": (
        (2, 2),
        [("upload", B, (1,)), ("complete", B, 0, HELD), ("gc", 600, [], 0), RESUME],
    ),
    "a swept tombstone covers older writes": (
        (2, 2, 0, True),
        [("put", A, 1, 0, [("commit", 1, PAUSE)]), ("rm", A), ("gc",), RESUME],
    ),
    "a suspect mark expires": ((2, 2), RACE_WITH_GC),
    "a completion is confirmed on a quorum": (
        (3, 2),
        [("upload", A, (1,)), ("complete", A, 0, ONE_COMMIT), ("confirm", A)],
    ),
    "an upload that was replaced is spent": (
        (3, 2),
        [
            *[("upload", A, (1,)), ("complete", A, 0, [("commit", 4, DIE)]), ("put", A, 1)],
            *[("down", 0), ("complete", A)],
        ],
    ),
    "a purge waits for an upload's end": (
        (2, 2),
        [
            ("reseed", 0),
            *[("upload", A, (1,)), ("complete", A, 0, ONE_COMMIT), ("fill", 0, 1, 2, 3)],
            *[("purge", A, [("read", 1, ("fail_once", 0))]), ("fill",), ("put", A, 1)],
            ("complete", A),
        ],
    ),
    "a mended index keeps nothing outdated": (
        (2, 2),
        [
            *[("down", 3), ("put", A, 1), ("down",), ("crack", (0,), 2, 1)],
            *[("repair", False, [("list commits", 0, DIE)]), ("down", 1, 2), ("get", A)],
        ],
    ),
    "a bucket outlasts the keys in doubt": (
        (4, 3),
        [
            ("put", BUCKET, 0),
            ("put", B, 1, 0, ONE_COMMIT),
            ("rm", A),
            ("down", 0),
            ("delete_bucket",),
        ],
    ),
}
FINDINGS = "may not|too few copies|is hidden|is lost|garbage is left"


@pytest.mark.parametrize("fix", WITHOUT)
def test_a_known_history_needs_the_fix(fix, monkeypatch):
    setting, steps = HISTORIES[fix]
    replay(setting, [("init", 3, 1), *steps])
    monkeypatch.setattr(*WITHOUT[fix])
    with pytest.raises(AssertionError, match=FINDINGS):
        replay(setting, [("init", 3, 1), *steps])


@pytest.mark.parametrize("was_refilling", [False, True])
def test_a_repair_ends_no_refill_that_began_after_it(was_refilling):
    miss_a_node = [("down", 1), ("put", A, 1), ("down",)]
    steps = [("init", 3, None), ("put", B, 1), ("empty", 0 if was_refilling else 1)]
    steps += [("repair", False, [("commit", 0, PAUSE)]), *miss_a_node]
    replay((2, 2), [*steps, ("empty", 0), ("put", BUCKET, 0), RESUME, ("down", 2, 3)])


@pytest.mark.certify
@pytest.mark.parametrize("fix", WITHOUT)
def test_random_histories_find_the_fault(fix, monkeypatch):
    monkeypatch.setattr(*WITHOUT[fix])
    with pytest.raises(AssertionError, match=FINDINGS):
        explore(5000, 0, shrink=False)
