"""With any rule of conditional writes taken out, the model finds the fault."""

import pytest

from tests.coopmsr_s3.model.drawing import DIE, PAUSE, RESUME
from tests.coopmsr_s3.model.history import replay
from tests.coopmsr_s3.model.rivalry import HELD, RivalDice
from tests.coopmsr_s3.model.rules import RULES
from tests.coopmsr_s3.model.search import explore
from tests.coopmsr_s3.model.stage import BUCKET, A, B


def put_if(*cues, key=A, size=1, condition="now"):
    return "put", key, size, 0, cues, condition


UP, FULL = ("down",), ("fill", *range(4))
ONE_COMMIT, ONE_OFFER, BEFORE_OFFER = ("commit", 1, DIE), ("offer", 1, DIE), ("offer", 0, PAUSE)
HELPED = [put_if(("offer", 1, PAUSE)), put_if(HELD)]
OVERTAKEN = [*HELPED, ("rm", A), RESUME, RESUME]
CANCELLED = [("down", 3), put_if(HELD), UP, ("empty", 1), put_if()]
SWEPT = [(2, 2, 0, True), ("rm", A), ("gc",)]
# The steps that follow one put, at 2+2 unless they begin with another setting.
HISTORIES = {
    "a ballot is promised": [put_if(BEFORE_OFFER), put_if(HELD), RESUME],
    "the last offer is adopted": [put_if(HELD), put_if()],
    "a look follows the offer": [put_if(BEFORE_OFFER), put_if()],
    "a later commit ends the ballots": [put_if(("shard", 0, PAUSE)), put_if()],
    "so does a mark of gc's": [put_if(("shard", 3, PAUSE)), ("gc", 0, [("mark", 4, RESUME)])],
    "a promise expires": [
        *[put_if(("list commits", 7, PAUSE)), ("wait", 4000), ("gc", 86400)],
        *[put_if(("promise", 0, ("down", 3)), HELD), UP],
    ],
    "a chosen value is committed": [put_if(ONE_OFFER), put_if()],
    "unknown is not refused": OVERTAKEN,
    "only a rival proves a loss": OVERTAKEN,
    "and only once it is safe": [
        ("rm", A, 0, [("offer", 1, PAUSE), ("offer", 2, PAUSE)], "now"),
        *[("down", 0), put_if(HELD), UP, ("gc", 0, [("mark", 4, PAUSE), ("mark", 8, DIE)])],
        *[RESUME, RESUME, ("down", 0), ("resume", -1), UP, RESUME, put_if()],
    ],
    "an offered write keeps its shards": [*HELPED, FULL, RESUME, ("fill",), RESUME],
    "an offer must follow the base": [
        *[put_if(("shard", 0, PAUSE), key=B), ("wait", 1300), put_if(ONE_OFFER, key=B)],
        *[("down", 0), RESUME, UP, put_if(key=B)],
    ],
    "an offer must have its shards": [
        *[("down", 3), put_if(ONE_OFFER), UP, ("empty", 1, 2), ("put", B, 1), put_if()],
    ],
    "an unfit offer is cancelled": CANCELLED,
    "a void write is so on a quorum": [
        *[("down", 0), ("rm", A, 0, [ONE_COMMIT]), UP, ("gc", 0, [("mark", 5, DIE)])],
        *[put_if(), ("down", 0, 3)],
    ],
    "the base is completed": [("put", A, 1, 0, [ONE_COMMIT]), put_if(condition="absent")],
    "unless it is worn": [("down", 3), put_if(ONE_COMMIT), UP, ("empty", 1, 2), put_if()],
    "a write that is passed over is no base": [
        *[(4, 3), ("down", 5, 6), ("put", A, 1, 0, [ONE_COMMIT]), UP, ("empty", 1, 2), put_if()],
    ],
    "a failed deletion is not completed": [("rm", A, 0, [ONE_COMMIT]), put_if()],
    "a hidden commit is cancelled": [("put", A, 1, 0, [ONE_COMMIT]), ("down", 0), put_if()],
    "also one that a purge has left": [
        *[put_if(key=B), FULL, ("purge", B, [("delete", 3, DIE)]), ("fill",), ("down", 3)],
        put_if(key=B),
    ],
    "a successor is below later writes": [("put", A, 1, 0, [HELD]), put_if()],
    "a first write is below running ones": [
        *[("put", B, 1, 0, [HELD]), ("wait", 2500), put_if(key=B)],
    ],
    "with room for more to follow": [
        *[("put", B, 1, 0, [HELD]), ("wait", 2500), put_if(key=B), put_if(key=B)],
    ],
    "it is above a swept tombstone": [*SWEPT, put_if()],
    "and above a forgotten one": [
        *[*SWEPT, ("wait", 4000), ("gc", 0, [("delete", 3, DIE)]), ("down", 3), put_if()],
    ],
    "gc keeps offers": [put_if(HELD), ("gc", 600), put_if()],
    "gc keeps promises": [put_if(BEFORE_OFFER), ("gc", 600), put_if(HELD), RESUME],
    "gc keeps a successor's mark": [*CANCELLED, ("repair",), ("gc",)],
    "a purge takes offers": [
        *[put_if(ONE_OFFER, key=B, size=0), FULL, ("purge", B), ("fill",), put_if(key=B)],
    ],
    "rm -r outranks an offer": [
        *[("put", BUCKET, 0), ("rm", A), put_if(ONE_OFFER, key=B), ("delete_bucket",)],
        put_if(key=B),
    ],
}
FINDINGS = "may not|too few copies|is lost|a write fails: other writes"


@pytest.mark.parametrize("rule", RULES)
def test_a_known_history_needs_the_rule(rule):
    """Chance decides which of two ballots or rivals is the higher, so there are a few tries."""
    first, *rest = steps = HISTORIES[rule]
    setting, steps = (first, rest) if isinstance(first[0], int) else ((2, 2), steps)
    with pytest.raises(AssertionError, match=FINDINGS) as found:
        for seed in range(12):
            history = [("reseed", seed), ("init", 3, 1), *steps]
            is_taken_out = False
            replay(setting, history)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(*RULES[rule])
                is_taken_out = True
                replay(setting, history)
    assert is_taken_out, found.value


def test_a_refusal_may_rest_on_an_acknowledged_write_that_gc_suspected():
    steps = [("init", 3, 0), ("put", A, 1, 0, [("commit", 1, DIE)], "any")]
    steps += [("put", A, 0, 0, [("commit", 0, PAUSE)]), ("gc", 0, [("mark", 0, RESUME)])]
    replay((4, 3), [*steps, ("put", A, 1, 0, [], "absent")])


@pytest.mark.certify
@pytest.mark.parametrize("rule", RULES)
def test_random_histories_find_the_fault(rule, monkeypatch):
    monkeypatch.setattr(*RULES[rule])
    with pytest.raises(AssertionError, match=FINDINGS):
        explore(5000, 0, shrink=False, dice=RivalDice)
