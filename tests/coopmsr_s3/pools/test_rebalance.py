import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from io import BytesIO

import pytest

from coopmsr_s3 import ArgumentError, ConfigError, UnavailableError
from coopmsr_s3._format.layouts import is_changing
from coopmsr_s3._format.names import REFILL_NOTE, parse_name
from coopmsr_s3._rebalance.filling import FillingJob
from coopmsr_s3._rebalance.voting import Vote
from coopmsr_s3._upkeep.job import Job
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.pools.conftest import (
    OBJECTS,
    assert_whole,
    layout_of,
    shards_on,
    stop_before_filling,
)
from tests.coopmsr_s3.site import content

pytestmark = pytest.mark.pools


def lose(site, *nodes):
    for node in nodes:
        shutil.rmtree(site.folder(node))
    site.reopen()


@pytest.mark.parametrize("nodes", [5, 8])
def test_a_node_joins_and_only_its_share_moves(new_pool, nodes):
    site = new_pool(nodes)
    site.grow(1)
    assert site.store.status().nodes[-1].role == "waiting"
    before = site.snapshot(*range(nodes))
    plan = site.store.rebalance(dry_run=True)
    assert site.snapshot(*range(nodes)) == before
    assert not site.folder(nodes).exists()

    report = site.store.rebalance()
    assert (report.finished, report.shards_rebuilt, report.degraded) == (True, 0, False)
    assert report.shards_moved == len(shards_on(site, nodes))
    held = sum(len(data) for name, data in site.snapshot(nodes)[nodes].items() if parse_name(name))
    assert plan.bytes_moved == report.bytes_moved == report.bytes_freed == held
    assert [n.share for n in plan.nodes] == [n.share for n in report.nodes]
    assert report.nodes[-1].share == pytest.approx(1 / (nodes + 1), rel=0.01)
    assert_whole(site)
    assert site.store.rebalance().epoch == report.epoch


def test_old_versions_deletions_and_open_uploads_move_too(new_pool):
    site = new_pool(5, objects={"key": b"old", "gone": b"data"})
    site.put("key", b"new")
    site.store.rm("gone")
    upload = site.store.begin_upload("parts")
    part = upload.put_part(1, BytesIO(content(9000)))
    site.grow(5)
    assert site.store.rebalance(drain=range(5)).finished
    assert not any(parse_name(name) for node in range(5) for name in site.names(node))
    lose(site, *range(5))
    assert not site.store.upload("parts", upload.id).complete([part]).degraded
    found = [v.size and site.get(v.key, version=v.version) for v in site.store.versions()]
    assert found == [None, b"data", b"new", b"old", content(9000)]


def test_dropped_nodes_are_rebuilt_across_the_rest(new_pool):
    site = new_pool()
    lost = len(shards_on(site, 2) + shards_on(site, 7))
    lose(site, 2, 7)
    plan = site.store.rebalance(drop=[2, 7], dry_run=True)
    assert plan.places_to_rebuild == 2 * 640
    report = site.store.rebalance(drop=[2, 7])
    assert (report.finished, report.degraded, report.shards_rebuilt) == (True, False, lost)
    assert [node.index for node in report.nodes if node.role == "left"] == [2, 7]
    assert_whole(site)
    assert site.store.rebalance(drop=[2]).epoch == report.epoch


def test_a_store_of_k_plus_m_swaps_a_lost_node_for_a_new_one(new_pool):
    site = new_pool(5)
    lose(site, 0)
    with pytest.raises(ArgumentError, match=r"would leave 4 nodes, and 3\+2 needs 5"):
        site.store.rebalance(drop=[0])
    site.grow(1)
    assert site.store.rebalance(drop=[0]).finished
    assert_whole(site)


def test_weights_and_zones_can_change(new_pool):
    site = new_pool()
    site.placing = lambda node: {"capacity": "6TB" if node else "3TB"}
    site.store.reload(site.config())
    shares = [node.share for node in site.store.rebalance().nodes]
    assert shares == pytest.approx([1 / 15] + [2 / 15] * 7, rel=0.05)
    site.placing = lambda node: {"zone": "abc"[node % 3]}
    site.store.reload(site.config())
    assert site.store.status().may_lose_zones == 0
    site.store.rebalance()
    assert site.store.status().may_lose_zones == 1
    assert_whole(site)


@pytest.mark.parametrize("damage", ["rot", "short", "missing"])
def test_a_bad_copy_is_rebuilt(new_pool, damage):
    site = new_pool()
    name, count = shards_on(site, 0)[0], len(shards_on(site, 0))
    if damage == "missing":
        site.delete(0, name)
    else:
        site.spoil(0, name) if damage == "rot" else site.write(0, name, b"short")
    site.spoil(0, next(name for name in site.names(0) if ".manifest-" in name))
    report = site.store.rebalance(drain=[0])
    assert (report.shards_moved, report.shards_rebuilt) == (count - 1, 1)
    assert_whole(site)


@pytest.mark.parametrize(
    ("options", "error", "complaint"),
    [
        ({"drain": [8]}, ArgumentError, "node 8 is not in the store"),
        ({"drain": [1], "drop": [1]}, ArgumentError, "both drained and dropped"),
        ({"drain": [0, 1, 2, 3]}, ArgumentError, "would leave 4 nodes"),
        ({"drop": [0, 1, 2]}, UnavailableError, "could lose data"),
        ({"drop": ["1"]}, ArgumentError, "by their numbers"),
    ],
)
@pytest.mark.parametrize("dry_run", [False, True])
def test_refusals_change_nothing(new_pool, options, error, complaint, dry_run):
    site = new_pool(objects={"key": b"data"})
    before = site.snapshot()
    with pytest.raises(error, match=complaint):
        site.store.rebalance(dry_run=dry_run, **options)
    assert site.snapshot() == before


def test_a_drop_that_would_lose_one_object_is_refused(new_pool):
    site = new_pool()
    first, second, third = (seat.node for seat in layout_of(site).row_of("key-1")[:3])
    for node in (first, second):
        site.delete(node, site.shard("key-1", node=node))
    with pytest.raises(UnavailableError, match=r"could lose data: .* 'key-1' cannot be read"):
        site.store.rebalance(drop=[third])
    site.store.repair()
    assert site.store.rebalance(drop=[third]).finished


def test_an_object_that_is_lost_already_holds_nothing_up(new_pool):
    site = new_pool()
    *others, last = (seat.node for seat in layout_of(site).row_of("key-1"))
    for node in others:
        site.delete(node, site.shard("key-1", node=node))
    report = site.store.rebalance(drop=[last])
    assert (report.finished, report.unrecoverable) == (True, 1)


@pytest.mark.parametrize("is_labelled", [False, True])
def test_no_place_moves_off_a_disk_that_is_only_missing(new_pool, is_labelled):
    site = new_pool(5)
    disks = site.snapshot(0, 1, 2)
    site.empty(0, 1, 2)
    if is_labelled:
        site.put("meanwhile", b"")
        site.store.rm("meanwhile", purge=True)
    site.grow(5)
    with suppress(UnavailableError):
        assert not site.store.rebalance(drain=range(5)).finished
    for node, held in disks.items():
        for name in filter(parse_name, held) if is_labelled else held:
            site.write(node, name, held[name])
    assert {key: site.get(key, site.open()) for key in OBJECTS} == OBJECTS
    assert site.store.rebalance(drain=range(5)).finished


def test_an_empty_node_is_left_to_repair(new_pool):
    site = new_pool()
    site.empty(2)
    report = site.store.rebalance(drain=[2])
    assert (report.finished, report.degraded, site.names(2)) == (False, True, [])
    site.store.repair()
    assert site.store.rebalance().finished


@pytest.mark.s3
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("refused", [".stripe-", "coopmsr-ballot"])
def test_a_full_heir_is_relieved_and_can_be_drained(new_pool, k, refused):
    site = new_pool(k=k)
    site.proxy.fail(faults.error(507), [4], when=lambda r: r.method == "PUT" and refused in r.name)
    report = site.store.rebalance(drop=[0])
    assert (report.finished, report.places_to_rebuild) == (refused != ".stripe-", 0)
    assert site.store.rebalance(drain=[4]).finished
    assert_whole(site)


def test_a_new_node_must_be_empty_and_its_own(new_pool):
    site, other = new_pool(), new_pool(5)
    config = site.config()
    config["node"].append(other.config()["node"][0])
    with pytest.raises(ConfigError, match="another store has node 8"):
        site.open(config).rebalance()
    with pytest.raises(ConfigError, match="another store has node 8"):
        site.store.reload(config)
    other.delete(0, "coopmsr-node")
    before = other.snapshot()
    with pytest.raises(ConfigError, match="node 8 must start empty"):
        site.open(config).rebalance()
    assert other.snapshot() == before


def test_capacities_are_for_all_or_none(new_pool):
    site = new_pool(objects={})
    site.placing = lambda node: {"capacity": "4TB"} if node == 8 else {}
    site.grow(1)
    with pytest.raises(ConfigError, match="node 0 has no capacity"):
        site.store.rebalance()


def test_the_store_works_while_places_move(new_pool, monkeypatch):
    site = new_pool(5)
    site.grow(3)
    stop_before_filling(site, monkeypatch)
    report = site.store.status()
    assert (report.health, report.rebalancing, report.places_to_move) == ("healthy", True, 1920)
    objects = OBJECTS | {"key-1": b"new", "other": content(20_000)}
    for key in ("key-1", "other"):
        assert not site.put(key, objects[key]).degraded
    assert {key: site.get(key) for key in site.listing()} == objects
    assert not site.store.gc(keep_replaced=0).deleted
    with pytest.raises(UnavailableError, match="on their way to other nodes"):
        site.store.rm("key-1", purge=True)
    assert site.open().rebalance().finished
    assert_whole(site, objects)


@pytest.mark.parametrize("lost", [0, 5], ids=["source", "target"])
def test_a_node_dies_in_the_middle_of_a_move(new_pool, monkeypatch, lost):
    site = new_pool(5)
    site.grow(2)
    stop_before_filling(site, monkeypatch)
    site.put("late", b"data")
    lose(site, lost)
    report = site.store.rebalance()
    assert (report.finished, report.degraded) == (False, True)
    assert site.store.rebalance(drop=[lost]).finished
    assert_whole(site, OBJECTS | {"late": b"data"})


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_repair_that_outlasts_a_move_spares_the_node_that_left(new_pool, monkeypatch, is_deleted):
    site, open_object = new_pool(5, {"key": b"data"}), Job._open_object
    if is_deleted:
        site.store.rm("key")
    for name in filter(parse_name, site.names(0)):
        site.delete(0, name)
    site.grow(1)
    stop_before_filling(site, monkeypatch, drain=[0])

    def after_the_move(job, found):
        monkeypatch.setattr(Job, "_open_object", open_object)
        assert site.open().rebalance().finished
        return open_object(job, found)

    monkeypatch.setattr(Job, "_open_object", after_the_move)
    assert site.store.repair().health == "healthy"
    assert not any(map(parse_name, site.names(0)))


def stop_after_filling(site, monkeypatch, meanwhile=lambda: 1 / 0):
    def fill(job, runner, fill=FillingJob.fill):
        patch.undo()
        finished = fill(job, runner)
        meanwhile()
        return finished

    with monkeypatch.context() as patch, suppress(ZeroDivisionError):
        patch.setattr(FillingJob, "fill", fill)
        return site.store.rebalance()


@pytest.mark.parametrize("leave", ["drain", "drop"])
def test_a_move_is_called_off_after_its_source_was_replaced(new_pool, monkeypatch, leave):
    site = new_pool(6)
    site.grow(1)
    stop_after_filling(site, monkeypatch)
    site.empty(0)
    assert site.store.repair().health == "healthy"
    report = site.store.rebalance(**{leave: [6]})
    assert report.finished
    assert bool(report.shards_rebuilt) == (leave == "drop")
    assert_whole(site)


@pytest.mark.parametrize("k", [2, 3])
def test_a_new_node_is_replaced_and_repaired_as_its_move_ends(new_pool, monkeypatch, k):
    site = new_pool(6, k=k)
    site.grow(1)
    report = stop_after_filling(site, monkeypatch, lambda: (site.empty(6), site.open().repair()))
    assert (report.finished, report.degraded) == (True, k == 2)  # It is no witness yet.
    assert site.store.repair().shards_rebuilt == 0
    assert not site.store.rebalance().degraded
    assert_whole(site)


def test_degraded_is_of_the_store_as_it_is_left(new_pool, monkeypatch):
    site = new_pool(6)
    site.grow(2)
    stop_before_filling(site, monkeypatch)
    lose(site, 1)
    assert not site.store.rebalance(drop=[1]).degraded
    site.grow(1)
    stop_before_filling(site, monkeypatch)
    row = next(row for row in map(layout_of(site).row_of, OBJECTS) if not is_changing(row))
    for name in shards_on(site, row[0].node):
        site.delete(row[0].node, name)
    assert site.store.rebalance().degraded


def test_a_dry_run_shows_the_drop_that_a_dead_rebalance_offered(new_pool, monkeypatch):
    site, offer = new_pool(), Vote.offer
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Vote, "offer", lambda *arguments: offer(*arguments) or 1 / 0)
        site.store.rebalance(drop=[3])
    for dry_run in (True, False):
        assert site.store.rebalance(dry_run=dry_run).nodes[3].role == "left"


def test_a_drop_goes_round_a_node_that_is_away(new_pool):
    site = new_pool(10)
    shutil.move(site.folder(9), site.root / "away")
    lose(site, 0)
    report = site.store.rebalance(drop=[0])
    assert (report.finished, report.places_to_rebuild) == (False, 0)
    shutil.move(site.root / "away", site.folder(9))
    site.reopen()
    assert site.store.check().health == "healthy"
    assert site.store.rebalance().finished
    assert_whole(site)


@pytest.mark.s3
def test_a_source_is_dropped_and_its_full_new_node_drained(new_pool):
    site = new_pool(7)
    site.grow(1)
    site.proxy.fail(faults.error(507), [7], when=lambda r: r.is_shard and r.method == "PUT")
    assert not site.store.rebalance().finished
    assert site.store.rebalance(drop=[0], drain=[7]).finished
    assert_whole(site)


@pytest.fixture
def full_store(new_pool):
    """Two nodes have missed writes, and have room only for layouts and ballots."""
    site = new_pool(5)
    for key in OBJECTS:
        site.delete(node := 1 + len(key) % 2, site.manifest(key, node))
    site.proxy.fail(faults.error(507), [1, 2], when=lambda r: r.method == "PUT" and "/" in r.name)
    return site


@pytest.mark.s3
def test_a_full_store_can_grow(full_store):
    full_store.grow(1)
    assert full_store.store.rebalance().finished


@pytest.mark.s3
def test_only_an_unwanted_move_is_turned_round_and_a_full_node_can_end_it(full_store, monkeypatch):
    site = full_store
    site.grow(1)
    stop_before_filling(site, monkeypatch, drain=[1])
    site.grow(1)
    stop_before_filling(site, monkeypatch)
    assert 1 not in {seat.node for row in layout_of(site).rows for seat in row}
    site.grow(1)
    report = site.store.rebalance(drain=[5])
    assert (report.finished, report.degraded) == (True, True)


def test_a_repair_ends_a_refill_while_places_move(new_pool, monkeypatch):
    site = new_pool(5, k=2)
    site.grow(1)
    stop_before_filling(site, monkeypatch)
    site.empty(0)
    site.store.repair()
    assert REFILL_NOTE not in site.names(0)


class Interrupted:
    """A stream that lets something happen once, part of the way through."""

    def __init__(self, data, event):
        self.buffer, self._event, self._calls = BytesIO(data), event, 0

    def _tick(self):
        if self.buffer.tell() >= 20_000 and self._event:
            self._event, event = None, self._event
            event()

    def read(self, size=-1):
        self._tick()
        return self.buffer.read(min(size, 4096))

    def write(self, data):
        self._tick()
        return self.buffer.write(data)


def test_a_put_and_a_get_outlast_all_their_nodes(new_pool):
    site, data = new_pool(5, objects={}), content(300_000)

    def move_on(first):
        site.grow(5)
        assert site.open().rebalance(drain=range(first, first + 5)).finished

    assert not site.store.put(Interrupted(data, lambda: move_on(0)), "key").degraded
    site.store.get("key", sink := Interrupted(b"", lambda: move_on(5)))
    assert sink.buffer.getvalue() == data
    site.store.gc()
    assert_whole(site, {"key": data})


def test_a_put_that_loses_a_node_to_a_drop_says_so(new_pool):
    site, data = new_pool(objects={}), content(100_000)
    node = layout_of(site).row_of("key")[0].node
    receipt = site.store.put(Interrupted(data, lambda: site.open().rebalance(drop=[node])), "key")
    assert receipt.degraded
    site.store.repair()
    assert_whole(site, {"key": data})


def test_two_at_once_beside_a_writer(new_pool):
    site, objects = new_pool(6), dict(OBJECTS)
    site.grow(2)
    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(site.open().rebalance, drain=[node]) for node in (0, 1)]
        while not all(job.done() for job in jobs):
            key = f"key-{len(objects) * 7 % 100}"
            objects[key] = objects[f"also-{len(objects)}"] = content(5000, len(objects))
            for each in (key, *list(objects)[-2:]):
                assert not site.put(each, objects[each]).degraded
            time.sleep(0.02)
    assert all(job.result().finished for job in jobs)
    site.store.gc(keep_replaced=0)
    assert layout_of(site).present == list(range(2, 8))
    assert_whole(site, objects)


def test_on_workers_and_under_a_limit(new_pool):
    site = new_pool()
    lose(site, 3, 4)
    report = site.store.rebalance(drain=[0], drop=[3, 4], workers=2, limit_rate=50e6)
    assert report.finished
    assert report.shards_moved
    assert_whole(site)


@pytest.mark.s3
def test_pairs_go_first_and_a_node_that_left_is_left_alone(new_pool):
    site = new_pool()
    rows = {key: {seat.node for seat in layout_of(site).row_of(key)} for key in OBJECTS}
    site.proxy.clear()
    site.store.rebalance(drop=[1, 2])
    keys = [parse_name(write.name).key for write in site.proxy.writes if write.is_shard]
    losses = [len(rows[key] & {1, 2}) for key in keys]
    assert losses == sorted(losses, reverse=True)
    assert {*losses} == {1, 2}
    for store in (site.store, site.open()):
        site.put("key-1", OBJECTS["key-1"], store)
        store.repair(deep=True)
        store.gc()
        store.init()
        store.rebalance()
    assert not {request.node for request in site.proxy.requests} & {1, 2}


def test_an_idle_client_minds_no_node_that_has_left(new_pool):
    site = new_pool()
    idle = [site.open(), site.open()]
    assert all(store.status().health == "healthy" for store in idle)
    gone = layout_of(site).row_of("key")[0].node
    site.store.rebalance(drain=[gone])
    shutil.rmtree(site.folder(gone))
    assert not site.put("key", b"data", idle[0]).problems
    assert idle[1].status().health == "healthy"


@pytest.mark.s3
def test_a_table_marked_left_is_never_asked_and_frees_its_address(new_pool):
    site = new_pool(6)
    site.store.rebalance(drain=[5])
    config = site.config()
    config["node"][5]["left"] = True
    site.proxy.clear()
    assert site.open(config).check().health == "healthy"
    assert 5 not in {request.node for request in site.proxy.requests}
    site.empty(5)
    config["node"].append(site.config()["node"][5])
    assert site.open(config).rebalance().finished
    assert site.get("key-9", site.open(config)) == OBJECTS["key-9"]
    assert site.get("key-9") == OBJECTS["key-9"]


@pytest.mark.s3
def test_a_node_that_takes_no_shards_is_named_and_can_be_drained(new_pool):
    site = new_pool(6)
    site.grow(1)
    site.proxy.fail(faults.error(507), nodes=[6], when=lambda r: r.is_shard and r.method == "PUT")
    report = site.store.rebalance()
    assert not report.finished
    assert any(problem.nodes == (6,) and "full" in problem.message for problem in report.problems)
    assert site.store.rebalance(drain=[6]).finished
    assert_whole(site)
