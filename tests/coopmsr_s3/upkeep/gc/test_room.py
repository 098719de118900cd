"""With too many nodes full for any write, an operator can still make room."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import md5

import pytest

from coopmsr_s3 import NotFoundError, UnavailableError
from coopmsr_s3._format.names import parse_name
from tests.coopmsr_s3 import proxy as faults
from tests.coopmsr_s3.site import content

DATA = content(140_000)
FULL = faults.error(507)
OTHER = "othera"  # Its names hold the stem of "a", as does one random version in 256.


def fill(site, nodes, when=lambda request: True):
    site.proxy.fail(FULL, nodes, lambda request: request.method == "PUT" and when(request))


def names_of(site, key, nodes=None):
    names = (name for node in nodes or range(site.n) for name in site.names(node))
    return [name for name in names if (parsed := parse_name(name)) and parsed.key == key]


@pytest.fixture
def stored(site):
    site.put(OTHER, DATA)
    site.put("a", DATA)
    site.put_in_parts("a", DATA, b"x")


@pytest.mark.s3
@pytest.mark.parametrize("full", [range(3), range(7)])
def test_the_advice_frees_space_on_nodes_that_take_no_write(site, stored, full):
    fill(site, full)
    with pytest.raises(UnavailableError, match="rm --purge"):
        site.store.rm("a")
    receipt = site.store.rm("a", purge=True)
    assert "tombstone" in receipt.problems[0].message
    assert names_of(site, "a") == []
    assert (site.listing(), site.get(OTHER)) == ([OTHER], DATA)
    assert site.store.check().health == "healthy"


@pytest.mark.s3
def test_a_purge_leaves_a_tombstone_once_it_has_made_room(site, stored):
    site.proxy.clear()
    fill(
        site,
        range(7),
        lambda _: not any(r.method == "DELETE" and r.is_shard for r in site.proxy.requests),
    )
    assert not site.store.rm("a", purge=True).degraded
    assert [name.rpartition(".")[2] for name in names_of(site, "a")] == ["deleted"] * site.n


def test_a_purge_takes_what_an_earlier_rm_left(site, stored):
    site.put("p/b", DATA)
    site.put("p/c", DATA)
    site.store.rm("p/b")
    assert site.store.rm_folder("p", purge=True).done == 2
    assert [(v.key, v.size) for v in site.store.versions("p/")] == [("p/b", None), ("p/c", None)]
    assert len(list(site.store.versions("a"))) == 2
    with pytest.raises(NotFoundError):
        site.store.rm("none", purge=True)


@pytest.mark.s3
@pytest.mark.parametrize("method", ["GET", "LIST", "PUT"])
def test_a_purge_needs_every_node(site, stored, method):
    site.proxy.rule = lambda r: (
        faults.reset if (r.node, r.method) == (6, method) else FULL if r.method == "PUT" else None
    )
    with pytest.raises(UnavailableError, match="Node 6"):
        site.store.rm("a", purge=True)
    assert site.get("a", site.direct()) == DATA + b"x"


@pytest.mark.s3
@pytest.mark.parametrize(("moment", "full"), [(".stripe-1", range(3)), (".manifest", range(7))])
def test_a_put_that_fills_the_nodes_takes_back_its_shards(site, moment, full):
    site.store.init()
    fill(site, full, lambda request: moment in request.name)
    with pytest.raises(UnavailableError, match="is full"):
        site.put("a", DATA)
    assert names_of(site, "a") == []
    assert ("coopmsr-full-0" in site.names(3)) is (3 not in full)


@pytest.mark.s3
def test_a_put_keeps_its_shards_if_a_node_took_the_manifest_that_it_refused(site):
    def accept_and_refuse(exchange):
        if exchange.seen.node == 0:
            exchange.forward()
        FULL(exchange)

    site.proxy.fail(accept_and_refuse, when=lambda r: r.method == "PUT" and ".manifest" in r.name)
    with pytest.raises(UnavailableError, match="may or may not"):
        site.put("a", DATA)
    assert site.get("a", site.direct()) == DATA


@pytest.mark.s3
@pytest.mark.parametrize("first_answer", [faults.reset, faults.error(504)], ids=["none", "504"])
def test_a_put_keeps_its_shards_if_an_attempt_may_land_after_the_refusal(site, first_answer):
    site.put("a", b"old")
    delayed = {}

    def delay_then_refuse(exchange):
        is_first = exchange.seen.node not in delayed
        delayed[exchange.seen.node] = exchange.seen.name, exchange.body
        (first_answer if is_first else FULL)(exchange)

    site.proxy.fail(delay_then_refuse, when=lambda r: r.method == "PUT" and ".manifest" in r.name)
    with pytest.raises(UnavailableError, match="may or may not"):
        site.put("a", DATA)
    for node in range(4):
        site.write(node, *delayed[node])
    assert site.get("a", site.direct()) == DATA


@pytest.mark.s3
def test_a_completion_that_fills_the_nodes_leaves_parts_that_gc_can_free(site):
    site.put("a", b"good")
    fill(site, range(7), lambda request: ".manifest" in request.name)
    with pytest.raises(UnavailableError, match="is full"):
        site.put_in_parts("a", DATA)
    fill(site, range(7))
    site.store.gc(keep_uploads=0)
    assert (site.names(0, "parts/"), site.get("a")) == ([], b"good")


@pytest.mark.s3
def test_the_note_of_a_full_node_is_written_once(site, tmp_path):
    site.store.init()
    fill(site, [2])
    for number in range(8):
        (tmp_path / str(number)).write_bytes(os.urandom(9))
    site.store.put_folder(tmp_path, "p")
    for _ in range(3):
        assert site.put("a", b"x", site.open()).degraded
    assert sorted(r.node for r in site.proxy.writes if r.name == "coopmsr-full-2") == [0, 1]


@pytest.mark.s3
def test_a_purge_that_a_node_holds_up_makes_room_elsewhere_and_the_next_finishes(site, stored):
    forbidden = faults.error(403, "AccessDenied")
    site.proxy.rule = lambda r: {"PUT": FULL, "DELETE": r.node == 0 and forbidden}.get(r.method)
    with pytest.raises(UnavailableError, match="could not finish on node 0"):
        site.store.rm("a", purge=True)
    assert names_of(site, "a") == names_of(site, "a", [0]) != []
    site.proxy.rule = lambda r: {"PUT": FULL, "DELETE": r.is_shard and forbidden}.get(r.method)
    with pytest.raises(UnavailableError):
        site.store.rm("a", purge=True)
    fill(site, range(7))
    site.store.rm("a", purge=True)
    assert names_of(site, "a") == []


@pytest.mark.s3
def test_a_purge_that_fails_uncovers_no_replaced_version(site):
    site.put("a", b"v1")
    fill(site, [0])
    site.put("a", b"v2")
    forbidden = faults.error(403)
    site.proxy.rule = lambda r: {"PUT": FULL, "DELETE": r.node == 0 and forbidden}.get(r.method)
    with pytest.raises(UnavailableError):
        site.store.rm("a", purge=True)
    assert site.direct().stat("a").etag == md5(b"v2").hexdigest()


@pytest.mark.s3
def test_a_purge_that_makes_good_a_failed_deletion_succeeds(site, stored):
    refused = []

    def rule(request):
        if (request.method, request.node) == ("DELETE", 2) and request.is_shard and not refused:
            refused.append(request)
            return faults.error(403)
        return FULL if request.method == "PUT" and not refused else None

    site.proxy.rule = rule
    site.store.rm("a", purge=True)
    assert refused
    assert len(names_of(site, "a")) == site.n


def keep_versions(site):
    versioning = {"Status": "Enabled"}
    site.client.put_bucket_versioning(Bucket=site.bucket, VersioningConfiguration=versioning)


def fill_and_refuse_to_list_versions(site):
    """Node 0 then only hides what it deletes."""

    def rule(request):
        if request.node == 0 and "versions" in request.target.partition("?")[2]:
            return faults.error(403, "AccessDenied")
        return FULL if request.method == "PUT" else None

    site.proxy.rule = rule


@pytest.mark.s3
def test_a_node_that_only_hides_what_it_deletes_holds_up_no_purge(new_site):
    keep_versions(site := new_site(bucket="versioned"))
    site.put("a", b"old")
    site.put_in_parts("a", b"new")
    fill_and_refuse_to_list_versions(site)
    assert any("hidden" in p.message for p in site.store.rm("a", purge=True).problems)
    assert names_of(site, "a") == []


@pytest.mark.s3
def test_a_version_that_stays_listed_under_a_delete_marker_is_not_uncovered(new_site):
    """SeaweedFS goes on listing what it stored before it kept versions."""
    site = new_site(bucket="versioned-later")
    site.put("a", b"old")
    keep_versions(site)
    site.put("a", b"newer")
    fill_and_refuse_to_list_versions(site)
    with pytest.raises(UnavailableError, match="keep a manifest"):
        site.store.rm("a", purge=True)
    assert [info.size for info in site.store.ls()] == [5]


@pytest.mark.s3
@pytest.mark.parametrize("command", ["get", "check"])
def test_a_read_that_a_purge_overtakes_reports_no_loss(site, command):
    site.put("a", DATA)
    gate, reader = faults.Gate(), site.open()
    site.proxy.rule = lambda r: gate if r.reads_shard else r.method == "PUT" and FULL
    read = partial(site.get, "a", reader) if command == "get" else partial(reader.check, deep=True)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(read)
        gate.wait()
        site.store.rm("a", purge=True)
        site.proxy.fail(faults.error(500), [6])
        gate.open()
    if command == "get":
        assert isinstance(reading.exception(), NotFoundError)
    else:
        assert reading.result().unrecoverable == 0


@pytest.mark.s3
def test_nodes_that_are_emptied_during_a_check_are_not_taken_for_a_purge(site):
    site.put("a", DATA)
    gate = faults.Gate()
    site.proxy.fail(gate, when=lambda request: request.reads_shard)
    with ThreadPoolExecutor() as pool:
        checking = pool.submit(site.store.check, deep=True)
        gate.wait()
        site.empty(*range(site.n))
        gate.open()
    assert checking.result().unrecoverable == 1
