"""Which version counts, case by case."""

import pytest

from coopmsr_s3._catalog.verdict import Flaw, judge
from coopmsr_s3._format.names import Kind, Name
from tests.coopmsr_s3.catalog.cases import CONFIG, id_of, listing, word_for

OLD = "v1 stripe+manifest;"
UNREADABLE, JUNK = Flaw.UNREADABLE, Flaw.JUNK

# What the nodes hold, which are silent, the flaw of version 2, and what counts. A "?" marks a write
# that is known to have failed.
CASES = {
    "nothing": ("", "", None, None),
    "traces alone": ("v1 stripe", "", None, None),
    "an upload in flight": (OLD + "v2 stripe", "", None, "v1 manifest"),
    "a write on a quorum": (OLD + "v2 stripe+manifest on=01234", "", None, "v2 manifest"),
    "which is lost": (OLD + "v2 stripe+manifest on=01234", "", UNREADABLE, "v2 manifest"),
    "which one node shows": (OLD + "v2 stripe+manifest on=012345", "012", None, "v2 manifest"),
    "a failed write": (OLD + "v2 stripe; v2 manifest on=0", "", None, "v2 manifest?"),
    "which is unreadable": (OLD + "v2 stripe; v2 manifest on=0", "", UNREADABLE, "v1 manifest"),
    "with too few to prove it": (OLD + "v2 manifest on=012", "56", UNREADABLE, "v2 manifest"),
    "with nothing before it": ("v2 manifest on=0", "", UNREADABLE, "v2 manifest"),
    "a deletion on a quorum": (OLD + "v2 deleted on=01234", "", None, "v2 deleted"),
    "a failed deletion": (OLD + "v2 alive; v2 deleted on=0123", "", None, "v1 manifest"),
    "which silent nodes hide": (OLD + "v2 alive; v2 deleted on=0123", "56", None, "v2 deleted"),
    "three restored nodes": (OLD + "v2 alive+deleted on=0123", "", None, "v2 deleted"),
    "four cannot be": (OLD + "v2 alive+deleted on=012", "", None, "v1 manifest"),
    "restored, and lost": (OLD + "v2 stripe+manifest on=0123", "", UNREADABLE, "v2 manifest"),
    "junk needs no traces": (OLD + "v2 manifest on=0123", "", JUNK, "v1 manifest"),
    "a suspect still counts": (OLD + "v2 stripe+manifest+suspect", "", None, "v2 manifest"),
    "one void mark is enough": (OLD + "v2 stripe+manifest; v2 void on=6", "", None, "v1 manifest"),
    "two failures in a row": (
        OLD + "v2 manifest on=0; v3 alive; v3 deleted on=1",
        "",
        UNREADABLE,
        "v1 manifest",
    ),
}


@pytest.mark.parametrize(("held", "silent", "flaw", "expected"), CASES.values(), ids=CASES)
def test_the_verdict(held, silent, flaw, expected):
    flaws = {Name("key", id_of("v2"), Kind.MANIFEST): flaw} if flaw else {}
    verdict = judge(listing(held, silent), CONFIG, flaws)
    assert (verdict and word_for(verdict.name) + "?" * verdict.unacknowledged) == expected
