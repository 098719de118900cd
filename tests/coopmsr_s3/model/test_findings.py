"""Histories that once failed, each after one put."""

import pytest

from tests.coopmsr_s3.model.drawing import DIE, PAUSE, RESUME
from tests.coopmsr_s3.model.history import replay
from tests.coopmsr_s3.model.stage import A, B

HELD = [("commit", 0, PAUSE)]

FINDINGS = {
    "a purge takes promises before offers": (
        (2, 3),
        [
            *[("put", A, 1, 0, [("commit", 1, DIE)], "now"), ("fill", *range(5))],
            *[("purge", A, [("delete", 0, ("fail_once", 1, 2))]), ("fill",), ("down", 0)],
            ("put", A, 1, 0, [], "last"),
        ],
    ),
    "repair reads a failed write before it completes it": (
        (2, 2),
        [
            *[("put", A, 1, 0, [("commit", 1, DIE)]), ("rot", (1, 2, 3), 0, "flipped")],
            *[("repair",), ("gc",)],
        ],
    ),
    "also when silent nodes hide the proof that it failed": (
        (4, 3),
        [
            *[("put", A, 1, 0, [("commit", 3, DIE)]), ("rot", (0, 1, 2, 3), 0, "flipped")],
            *[("down", 5, 6), ("repair",), ("down",), ("repair",), ("gc",)],
        ],
    ),
    "a purge keeps the sign of an empty object whose commit it could not delete": (
        (2, 3),
        [
            *[("down", 0), ("rm", A, 0, [("commit", 1, DIE)]), ("down",), ("rm", A, 0, [], "now")],
            *[("rm", A), ("put", A, 0, 0, [("commit", 1, DIE)]), ("fill", *range(5))],
            *[("purge", A, [("delete", 0, ("fail_once", 0))]), ("down", 0), ("rm", A)],
        ],
    ),
    "a purge leaves no offer of a replaced write, and no promise": (
        (3, 2),
        [
            *[("put", B, 0, 0, [("offer", 1, DIE)], "now"), ("put", B, 0, 0, [], "absent")],
            *[("put", B, 1, 0, [], "now"), ("fill", *range(5))],
            *[("purge", B, [("delete", 7, ("down", -1))]), ("fill",), ("put", B, 0, 0, [], "now")],
        ],
    ),
    "a conditional completion does not outlast a mark that a silent node has kept": (
        (4, 3, 0, True),
        [
            *[("upload", B, (1,)), ("complete", B, 0, [("list commits", 15, PAUSE)], "absent")],
            *[("gc",), ("wait", 4000), ("gc", 0, [("delete", 6, DIE)]), ("down", -1)],
        ],
    ),
    "gc ends an upload before the manifest goes that shows it to be replaced": (
        (3, 2),
        [
            *[("upload", A, (1,)), ("complete", A, 0, [("commit", 2, DIE)]), ("rm", A)],
            *[("gc",), ("complete", A)],
        ],
    ),
    "a failed write that a glance finds, and that cannot be read, hides nothing": (
        (4, 2, 0, False, True),
        [
            ("put", A, 1, 0, [("commit", 0, ("fail_once", 2, 3, 4)), ("commit", 6, DIE)]),
            ("rot", (0, 1, 2), 0, "flipped"),
        ],
    ),
    "repair keeps the proof that a write failed": (
        (2, 3),
        [("down", 1), ("rm", A, 0, [("commit", 3, DIE)]), ("down",), ("empty", 0)],
    ),
    "repair voids a failed write whose shards cannot be read": (
        (2, 2),
        [
            *[("down", -1), ("put", A, 1, 0, [("commit", 1, DIE)]), ("down",)],
            ("rot", (1, 2), 0, "unreadable"),
        ],
    ),
    "a void write makes no witness of a replaced node": (
        (2, 3),
        [
            ("empty", 3, 4),
            ("put", A, 1, 0, HELD),
            ("gc", 0, [("delete", 0, RESUME)]),
            ("down", 0, 1, 2),
        ],
    ),
    "a manifest is not lost while a silent node may have it": (
        (4, 3),
        [("put", B, 0, 0, [("commit", 2, DIE)]), ("rot", (0,), 1, "flipped"), ("down", 1)],
    ),
    "rm succeeds over a tombstone that gc suspects": (
        (4, 3),
        [("rm", A, 0, HELD), ("gc", 0, [("mark", 6, RESUME)]), ("rm", A), ("gc",), ("rm", A)],
    ),
    "nodes that cannot read their labels have the only good manifests": (
        (2, 2),
        [("rot", (2, 3), 2, "unreadable"), ("rot", (0, 1), 1, "flipped")],
    ),
    "a commit that lands under a swept tombstone is not kept as an old version": (
        (3, 2, 0, True),
        [("put", A, 1, 0, [("commit", 1, PAUSE)]), ("rm", A), ("gc",), RESUME, ("gc", 600)],
    ),
    "time orders a write that was read and has lost its only commit": (
        (2, 2, -300),
        [
            ("put", A, 4096, 0, [("commit", 1, PAUSE)]),
            ("empty", 0),
            ("put", B, 1),
            ("put", A, 1, 2),
        ],
    ),
    "time orders a failed write whose traces are on nodes that are down or emptied": (
        (2, 3, 300),
        [
            *[("down", -1), ("put", A, 1, 300, [("commit", 1, DIE)])],
            *[("empty", 1, 2, 3), ("down", 0), ("put", A, 1), ("down", 1, 2)],
        ],
    ),
    "a purge of full nodes keeps the traces of a failed deletion": (
        (4, 3, 300),
        [
            *[("rm", A, 0, [("commit", 1, ("fill", *range(7)))]), ("purge", A), ("fill",)],
            *[("upload", A, (1,)), ("down", 0), ("complete", A, 2), ("down", 1, 2, 3)],
        ],
    ),
    "a purge of full nodes keeps what hides a version that some node keeps": (
        (2, 2),
        [
            *[("down", 3), ("put", A, 1), ("down",), ("fill", *range(4))],
            ("purge", A, [("delete", 0, ("fail_once", 3))]),
        ],
    ),
    "a purge of full nodes deletes the oldest version first": (
        (4, 3),
        [
            *[("put", A, 1), ("upload", A, (1, 1)), ("complete", A, 0, [("commit", 1, DIE)])],
            *[("fill", *range(7)), ("purge", A, [("delete", 7, ("fail_once", *range(6)))])],
            ("down", 0),
        ],
    ),
    "an old tombstone does not make what a purge has left look failed": (
        (2, 2),
        [
            *[("rm", A), ("put", A, 0), ("upload", A, (1, 1)), ("complete", A)],
            *[("fill", *range(4)), ("purge", A, [("delete", 4, ("down", 0))])],
        ],
    ),
    "a purge sees an upload that began while it listed": (
        (2, 3),
        [
            *[("purge", A, [("list", 10, PAUSE)]), ("upload", A, (1,))],
            *[("complete", A, 0, [("commit", 1, DIE)]), ("fill", *range(5)), ("purge", A)],
            *[("fill",), ("put", A, 1), ("complete", A)],
        ],
    ),
    "gc sees an upload that began while it listed": (
        (2, 2),
        [
            *[("upload", A, (1,)), ("abort", A), ("gc", 0, [("list", 37, PAUSE)])],
            *[("upload", A, (1,)), ("complete", A, 0, [("commit", 1, DIE)]), ("put", A, 1)],
            *[RESUME, ("complete", A)],
        ],
    ),
    "only time orders a write and what a failed purge left on a node that is down": (
        (2, 3, 300),
        [
            *[("upload", B, (4096, 0)), ("complete", B, -300), ("fill", *range(5))],
            *[("purge", B, [("delete", 9, DIE)]), ("fill",), ("down", 4)],
            *[("upload", B, (1,)), ("complete", B)],
        ],
    ),
    "a file is written afresh when a later stripe of a failed write has rotted": (
        (2, 2),
        [("down", 0), ("put", A, 4096, 0, [("commit", 1, DIE)]), ("rot", (1, 2, 3), 0, "flipped")],
    ),
    "nodes that cannot read their labels prove no failure": (
        (2, 2),
        [
            *[("down", 0), ("put", A, 1, 0, [("commit", 1, DIE)]), ("down",)],
            *[("rot", (1,), 2, "unreadable"), ("rot", (2, 3), 3, "unreadable")],
        ],
    ),
    "a repair without witnesses does not spread an empty object that was removed": (
        (2, 2),
        [
            *[("put", A, 0), ("down", 3), ("rm", A)],
            *[("empty", 0), ("put", B, 1), ("down", 1, 2), ("repair",)],
        ],
    ),
}


@pytest.mark.parametrize(("setting", "steps"), FINDINGS.values(), ids=FINDINGS)
def test_the_history_passes(setting, steps):
    replay(setting, [("init", 3, 1), *steps])


def test_a_failed_write_loses_its_only_commit_while_another_completes_it():
    stalls = [("commit", 0, ("pause",))]
    completes = "rm", A, 0, [*stalls, ("commit", 4, ("fail_once", *range(5)))], "now"
    steps = [("init", 3, 0), ("put", A, 1, 0, [("commit", 1, DIE)]), completes, ("empty", 0)]
    replay((3, 2, 0, True), [*steps, ("put", A, 1, 0, stalls, "now")])


def test_a_refusal_after_a_failed_purge_was_not_run_again():
    steps = [("init", 3, 1), ("put", B, 1, 2, [], "now"), ("fill", *range(7))]
    steps += [("purge", B, [("delete", 6, DIE)]), ("fill",), ("down", -1)]
    steps += [("put", B, 1, 0, [], "now"), ("down",), ("put", B, 1, 2, [], "absent")]
    replay((4, 3, -300, True), steps)
