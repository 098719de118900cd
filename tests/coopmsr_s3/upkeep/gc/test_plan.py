"""What gc may do to a key, case by case."""

import time
from collections import Counter

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._catalog.listings import WholeListing
from coopmsr_s3._upkeep.gc.plan import Facts, Policy, plan_key, uploads_to_end
from tests.coopmsr_s3.catalog.cases import CONFIG, HOUR, UPLOAD, id_of, listing, word_for

DEFAULTS = Policy(HOUR, HOUR, 7 * 24 * HOUR, 30 * 24 * HOUR)
OLD = "v1 stripe+manifest age=9;"
MONTH = "age=721"
PART = "p1 stripe age=9;"
GONE = "v1 manifest, v1 stripe"

# What the nodes hold, the facts, and the plan's next step: what it deletes, and "+" a mark that it
# writes. Ages are in hours.
CASES = {
    "an object": (OLD, {"current": "v1"}, ""),
    "replaced lately": (OLD + "v2 manifest age=0.9", {}, ""),
    "replaced an hour ago": (OLD + "v2 manifest age=1", {}, GONE),
    "and again since": (OLD + "v2 manifest age=2; v3 manifest", {"current": "v3"}, GONE),
    "repaired since": (OLD + "v2 manifest on=01234 age=2; v2 manifest on=56", {}, GONE),
    "lately on a quorum": (OLD + "v2 manifest on=0123 age=2; v2 manifest on=456", {}, ""),
    "its successor is unsound": (OLD + "v2 manifest age=2", {"is_sound": False}, ""),
    "or suspect": (OLD + "v2 manifest age=2; v2 suspect on=0", {}, ""),
    "the suspicion is stale": (OLD + "v2 manifest+suspect age=2", {}, GONE + ", v2 suspect"),
    "a put in flight": (OLD + "v2 stripe age=2; v2 alive", {"current": "v1"}, ""),
    "even an overtaken one": ("v1 stripe; v2 manifest age=2", {}, ""),
    "an abandoned put": (OLD + "v2 stripe age=2", {"current": "v1"}, "+v2 void"),
    "a failed one": (OLD + "v2 manifest on=0 age=2", {"current": "v1"}, "+v2 void"),
    "none is known to count": (OLD + "v2 stripe age=2", {"current": "", "is_known": False}, ""),
    "void on a quorum": (OLD + "v2 stripe; v2 void on=01234", {"current": "v1"}, "v2 stripe"),
    "void on fewer": (OLD + "v2 stripe; v2 void on=0123", {"current": "v1"}, "+v2 void"),
    "a void mark stays": (OLD + "v2 void age=700", {"current": "v1"}, ""),
    "for a month": (OLD + f"v2 void {MONTH}", {"current": "v1"}, "v2 void"),
    "a spent trace": ("v2 deleted+alive", {}, "v2 alive"),
    "a trace that is needed": ("v2 alive; v2 deleted on=0123", {}, ""),
    "a tombstone stays": ("v2 deleted age=700", {}, ""),
    "for a month on every node": (f"v2 deleted {MONTH}", {}, "+v2 swept"),
    "not on one": (f"v2 deleted on=012345 {MONTH}", {}, ""),
    "or lately": (f"v2 deleted on=012345 {MONTH}; v2 deleted on=6", {}, ""),
    "what is older goes first": (OLD + f"v2 deleted {MONTH}", {}, GONE),
    "a newer write needs it": (f"v2 deleted {MONTH}; v3 stripe", {}, ""),
    "swept": ("v2 deleted+swept", {}, "v2 deleted"),
    "a late commit under it": ("v1 manifest; v2 swept age=2", {"current": ""}, "v1 manifest"),
    "its mark stays": ("v2 swept age=0.9", {"current": ""}, ""),
    "for an hour": ("v2 swept age=1", {"current": ""}, "v2 swept"),
    "and while it is in the future": ("v2 swept age=1", {"current": "", "now": 0}, ""),
    "an object's parts": (PART + "v2 manifest", {"parts": {"v2": "p1"}}, ""),
    "one that it left out": (
        PART + "p2 stripe; p0 closed; v2 manifest",
        {"parts": {"v2": "p1"}},
        "p0 closed, p2 stripe",
    ),
    "an old version's parts": (PART + "v1 manifest; v2 manifest", {"parts": {"v1": "p1"}}, ""),
    "go with it": (
        "p1 stripe; v1 manifest; v2 manifest age=2",
        {"parts": {"v1": "p1"}},
        "p1 stripe, v1 manifest",
    ),
    "once its upload has ended": (
        "p1 stripe; p0 begun; v1 manifest; v2 manifest age=2",
        {"parts": {"v1": "p1"}},
        "",
    ),
    "on every node": (
        "p1 stripe; p0 begun+closed; v1 manifest; v2 manifest age=2",
        {"parts": {"v1": "p1"}},
        "",
    ),
    "and any upload has, if it cannot be read": (
        "p1 stripe; p0 begun; v1 manifest; v2 manifest age=2",
        {"parts": {"v1": None}},
        "",
    ),
    "unless its successor has them": (
        PART + "v1 manifest; v2 manifest age=2",
        {"parts": {"v1": "p1", "v2": "p1"}},
        "v1 manifest",
    ),
    "a manifest cannot be read": (PART + "v2 manifest", {"parts": {"v2": None}}, ""),
    "a write may be completing it": (PART + "p0 closed age=9; v3 alive", {"current": ""}, ""),
    "an open upload": (PART + "p0 begun age=9", {"current": ""}, ""),
    "an aborted one": ("p1 stripe; p0 discarded", {"current": ""}, "p0 discarded, p1 stripe"),
    "one that gc gave up": ("p1 stripe", {"current": "", "given_up": [UPLOAD]}, "p1 stripe"),
    "parts with no manifest wait": ("p1 stripe; p0 closed", {"current": ""}, ""),
    "for an hour too": (PART, {"current": ""}, "p1 stripe"),
}


def whole(text, silent=""):
    found = listing(text, silent)
    return WholeListing("key", found.entries, found.answered, found.trees, CONFIG, time.monotonic())


def facts_of(current="v2", parts=(), now=10 * HOUR, **rest):
    parts = {id_of(version): part and [id_of(part)] for version, part in dict(parts).items()}
    return Facts(now, current and id_of(current), parts=parts, **rest)


@pytest.mark.parametrize(("held", "facts", "expected"), CASES.values(), ids=CASES)
def test_the_plan(held, facts, expected):
    listed = whole(held)
    plan = plan_key(listed, facts_of(**facts), DEFAULTS)
    doomed = Counter(entry.name for entry in plan.delete)
    steps = sorted(map(word_for, doomed)) + [f"+{word_for(name)}" for name in plan.marks]
    assert ", ".join(steps) == expected
    assert all(count == len(listed.by_name[name]) for name, count in doomed.items())


@pytest.mark.parametrize(
    ("held", "ends"),
    [
        ("p0 begun age=169; p1 stripe age=167", False),
        ("p0 begun age=169; p1 stripe age=168", True),
        ("p0 begun; p0 closed on=3", True),
        ("p0 begun; p0 discarded on=3", True),
    ],
)
def test_an_upload_ends_when_it_is_closed_or_idle(held, ends):
    assert (UPLOAD in uploads_to_end(whole(held), DEFAULTS)) == ends


def test_no_plan_is_made_of_a_listing_that_a_node_missed():
    with pytest.raises(UnavailableError, match="unless every node answers"):
        whole(OLD, silent="6")
