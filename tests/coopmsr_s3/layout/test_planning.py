import random
from collections import Counter
from itertools import combinations, pairwise

import pytest

from coopmsr_s3._format.layouts import PARTITIONS, Layout, Member, Seat, nodes_in
from coopmsr_s3._layout.margins import is_known_widely, may_lose
from coopmsr_s3._layout.shares import Shares
from coopmsr_s3._layout.steps import Findings, as_a_pool, first_layout, next_layout

STORE = "1" * 32
ALL_DONE = Findings(finished=set(range(12 * PARTITIONS)))
DRAINING, LEFT = Member(role="draining"), Member(role="left")


def members(count, zones=0, weights=(None,)):
    choose = random.Random(count).choice
    return [
        Member(zone=f"z{i % zones}" if zones else None, capacity=choose(weights))
        for i in range(count)
    ]


def steps_to(layout, wish):
    steps = [layout, next_layout(layout, Findings(), wish)]
    while not steps[-1].is_at_rest:
        steps.append(next_layout(steps[-1], ALL_DONE))
    return steps


def moves(before, after):
    return sum(a != b for a, b in zip(before.goals, after.goals, strict=True))


def assert_fair(layout):
    serving = {i: member for i, member in enumerate(layout.members) if member.role == "serving"}
    shares, places = Shares(serving, layout.k + layout.m, PARTITIONS), Counter(layout.goals)
    assert places.keys() <= serving.keys()
    assert all(abs(places[i] - ideal) <= max(1, 0.05 * ideal) for i, ideal in shares.ideal.items())
    for row in layout.rows:
        have = Counter(shares.zone_of[seat.node] for seat in row)
        assert all(shares.fewest[zone] <= have[zone] <= most for zone, most in shares.most.items())


@pytest.mark.parametrize(
    ("nodes", "n", "expected"),
    [
        ([(1, None)] * 4, 3, [0.75] * 4),
        ([(1, None), (1, None), (2, None)], 2, [0.5, 0.5, 1]),
        ([(1, None), (1, None), (100, None)], 2, [0.5, 0.5, 1]),  # One place in a partition.
        ([(1, "a"), (3, "a"), (1, "b")], 2, [0.25, 0.75, 1]),  # Zones come before weights.
        ([(9, "a")] * 3 + [(1, "b")] * 3, 3, [2 / 3] * 3 + [1 / 3] * 3),
    ],
)
def test_shares(nodes, n, expected):
    serving = {i: Member(capacity=weight, zone=zone) for i, (weight, zone) in enumerate(nodes)}
    ideal = Shares(serving, n, 1).ideal
    assert [ideal[node] for node in serving] == pytest.approx(expected)


@pytest.mark.parametrize("count", [13, 24, 100, 500])
@pytest.mark.parametrize("zones", [0, 3, 5])
@pytest.mark.parametrize("weights", [(None,), (4, 8, 20)])
def test_one_node_joins_or_is_drained_and_little_else_moves(count, zones, weights):
    *wish, added = members(count + 1, zones, weights)
    layout = first_layout(8, 4, STORE, wish)
    grown = steps_to(layout, [*wish, added])[-1]
    drained = steps_to(layout, [DRAINING, *wish[1:]])[-1]
    for each in (layout, grown, drained):
        assert_fair(each)
    assert moves(layout, grown) <= 1.1 * grown.goals.count(count)
    assert moves(layout, drained) <= 1.1 * layout.goals.count(0)
    assert drained.members[0] == LEFT


@pytest.mark.parametrize("grown", [False, True])
def test_every_node_shares_about_as_much_with_each_other(grown):
    layout = first_layout(8, 4, STORE, members(24))
    if grown:
        layout = steps_to(as_a_pool(Layout.fixed(8, 4), STORE), members(24))[-1]
    pairs = Counter(pair for row in layout.rows for pair in combinations(sorted(nodes_in(row)), 2))
    even = PARTITIONS * 12 / 24 * 11 / 23
    assert 0.75 * even < min(pairs.values()) <= max(pairs.values()) < 1.25 * even


@pytest.mark.parametrize("seed", range(12))
def test_any_changes_end_fair_by_small_steps(seed):
    dice = random.Random(seed)
    k, m = dice.choice([(1, 1), (2, 2), (4, 2), (4, 3)])
    zones, weights = dice.choice([0, 2, 3, 7]), dice.choice([(None,), (1, 2, 50)])
    spare = members(40, zones, weights)
    wish = spare[: k + m + dice.randrange(1, 5)]
    layout = first_layout(k, m, STORE, wish)
    for _ in range(3):  # Each cuts the one before it short.
        wish = layout.members + spare[len(layout.members) :][: dice.randrange(1, 4)]
        wish[dice.choice(layout.present)] = dice.choice([DRAINING, LEFT])
        steps = steps_to(layout, wish)
        assert_fair(steps[-1])
        for before, after in pairwise(steps):
            for was, row in zip(before.rows, after.rows, strict=True):
                assert sum(seat.previous is not None for seat in row) <= 1
                for old, new in zip(was, row, strict=True):
                    assert new.state == "vacant" or set(old.nodes) & set(new.nodes)
                    assert new.node in old.nodes or new.node not in nodes_in(was)
        layout = Layout.load(dice.choice(steps[1:]).dump())


def test_a_node_with_strays_or_no_answer_waits_its_turn():
    layout = first_layout(8, 4, STORE, members(13))
    strays = {(partition, 13) for partition in range(0, PARTITIONS, 2)}
    moving = next_layout(layout, Findings(strays=strays), members(14)).moving
    assert {slot // 12 % 2 for slot in moving} == {1}
    assert not next_layout(layout, Findings(silent={13}), members(14)).moving


def test_a_move_to_a_node_that_is_dropped_is_called_off():
    layout = first_layout(8, 4, STORE, members(13))
    moving = next_layout(layout, Findings(), members(14))
    back = next_layout(moving, Findings(), [*members(13), LEFT])
    assert (back.goals, back.vacant, back.rebuilding) == (layout.goals, [], [*moving.moving])


@pytest.mark.parametrize("unwanted", [DRAINING, Member(capacity=1)], ids=["drained", "tiny"])
def test_a_move_that_is_no_longer_wanted_is_turned_round(unwanted):
    wish = members(14, weights=(10**6,))
    moving = next_layout(first_layout(8, 4, STORE, wish[:13]), Findings(), wish)
    back = next_layout(moving, Findings(), [*wish[:13], unwanted])
    assert back.moving.keys() == moving.moving.keys()
    assert sum(previous != 13 for previous in back.moving.values()) == back.goals.count(13) <= 1


@pytest.mark.parametrize("trouble", ["silent", "full", "strays"])
def test_a_lost_place_does_not_wait_for_its_goal(trouble):
    layout, wish = first_layout(8, 4, STORE, members(16)), [LEFT, *members(15)]
    unfit = {(partition, 1) for partition in range(PARTITIONS)} if trouble == "strays" else {1}
    dropped = next_layout(layout, Findings(**{trouble: unfit}), wish)
    assert {seat.node for seat in dropped.vacancies} == set(range(2, 16))
    assert_fair(steps_to(dropped, wish)[-1])


@pytest.mark.parametrize(
    ("k", "m", "count", "leaving", "added"),
    [(3, 2, 9, 2, 0), (4, 2, 6, 6, 6), (8, 4, 24, 2, 0), (8, 4, 12, 4, 6)],
)
def test_a_drain_never_puts_too_much_in_one_zone(k, m, count, leaving, added):
    wish = members(count + added, zones=3)
    zones = {node: member.zone for node, member in enumerate(wish)}
    layout = first_layout(k, m, STORE, wish[:count])
    wish[:leaving] = [Member(role="draining", zone=zones[node]) for node in range(leaving)]
    assert {may_lose(each.rows, m, (), zones, m) for each in steps_to(layout, wish)} == {(m, 1)}


def test_what_may_be_lost():
    row = tuple(map(Seat, range(6)))
    zones = dict(enumerate("aabbcc"))
    assert may_lose([row], 4, (), zones, 4) == (4, 2)
    assert may_lose([row], 4, {0}, zones, 4) == (3, 1)
    assert may_lose([row], 4, (), zones, 1) == (1, 0)
    assert may_lose([(Seat(6, "moving", 0), *row[1:])], 2, (), zones | {6: "b"}, 2) == (2, 0)
    assert may_lose([(Seat(0, "rebuilding"), *row[1:])], 2, (), zones, 2) == (1, 0)


def test_a_layout_must_reach_all_but_m_nodes_of_each_partition():
    layout = as_a_pool(Layout.fixed(8, 4), STORE)
    assert is_known_widely(layout, range(4), ())
    assert not is_known_widely(layout, range(5), ())
    assert not is_known_widely(layout, range(5), range(4))
