"""A write takes effect once, and a command that is run again finishes it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from io import BytesIO

import pytest

from coopmsr_s3 import NotFoundError, StoreError, UnavailableError
from coopmsr_s3._format.names import Kind, parse_name
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3

FORBIDDEN = faults.error(403, "AccessDenied")


def is_commit(request):
    return request.method == "PUT" and request.name.startswith("manifests/")


def assert_gone(site, key):
    site.proxy.clear()
    assert site.listing() == []
    with pytest.raises(NotFoundError):
        site.get(key)


@pytest.mark.parametrize("kind", ["small", "empty", "parts"])
def test_a_put_that_was_read_and_removed_does_not_come_back(site, kind):
    site.store.init()
    data = b"" if kind == "empty" else b"data"
    site.proxy.fail(gate := faults.Gate(), [6], is_commit)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(site.put_in_parts if kind == "parts" else site.put, "a", data)
        gate.wait()
        site.proxy.wait_for(
            lambda: (sum(map(is_commit, site.proxy.writes)), site.proxy.busy) == (7, 1)
        )
        assert site.get("a", site.direct()) == data
        site.direct().rm("a")
        gate.open()
    writing.result()
    assert_gone(site, "a")


@pytest.mark.parametrize("command", ["rm", "rm -r"])
def test_a_deletion_that_failed_is_finished_by_the_next(site, command):
    def remove():
        return site.store.rm("p/a") if command == "rm" else site.store.rm_folder("p")

    site.put("p/a", b"data")
    site.proxy.fail(FORBIDDEN, when=lambda r: r.node > 4 or (r.node == 4 and is_commit(r)))
    if command == "rm":
        with pytest.raises(UnavailableError):
            remove()
    else:
        assert len(remove().failed) == 1
    site.proxy.fail(FORBIDDEN, [5, 6])
    assert remove().degraded
    assert_gone(site, "p/a")


@pytest.mark.parametrize("command", ["rm", "rm_folder"])
def test_a_deletion_covers_a_failed_put_that_only_a_silent_node_shows(site, command):
    site.store.init()
    site.proxy.fail(FORBIDDEN, range(6), is_commit)
    with pytest.raises(UnavailableError):
        site.put("p/a", b"data")
    site.proxy.fail(FORBIDDEN, [6])
    getattr(site.store, command)("p/a" if command == "rm" else "p")
    assert_gone(site, "p/a")


def test_rm_succeeds_over_a_tombstone_that_gc_suspects(site):
    site.put("a", b"data")
    writer, collector = faults.Gate(), faults.Gate()
    gates = {Kind.TOMBSTONE: writer}

    def rule(request):
        if request.method == "PUT":
            return gates.get(parse_name(request.name).kind)
        is_marked = any(r.name.endswith("suspect") for r in site.proxy.writes)
        return collector if is_marked and request.name.endswith(".d/") else None

    site.proxy.rule = rule
    with ThreadPoolExecutor() as pool:
        removal = pool.submit(site.store.rm, "a")
        writer.wait()
        collection = pool.submit(site.open().gc, abandon_after=0)
        collector.wait()
        writer.open()
        with pytest.raises(StoreError, match="Run the command again"):
            removal.result()
        collector.open()
    collection.result()
    site.proxy.clear()
    assert not site.store.rm("a").degraded
    site.proxy.clear()
    site.store.rm("a")
    assert site.proxy.writes == []
    assert_gone(site, "a")


@pytest.mark.parametrize("kind", ["manifest", "index"])
def test_a_node_that_cannot_read_its_label_may_give_the_only_good_copy(site, kind):
    site.put_in_parts("a", b"data")
    name = next(name for name in site.names(0) if f".{kind}-" in name)
    for node in range(4):
        site.spoil(node, name)
    site.proxy.fail(
        faults.error(500), [4, 5, 6], lambda r: (r.method, r.name) == ("GET", "coopmsr-node")
    )
    assert site.get("a", site.open()) == b"data"


@pytest.mark.parametrize("meanwhile", ["nothing", "gc", "purge"])
def test_an_upload_that_was_not_closed_is_not_completed_twice(site, meanwhile):
    upload = site.store.begin_upload("a")
    parts = [upload.put_part(1, BytesIO(b"old"))]
    site.proxy.fail(FORBIDDEN, when=lambda request: request.name.endswith(".closed"))
    with pytest.raises(UnavailableError, match="may or may not"):
        upload.complete(parts)
    site.proxy.clear()
    if meanwhile == "purge":
        site.store.rm("a", purge=True)
    site.put("a", b"new")
    if meanwhile == "gc":
        site.store.gc(keep_replaced=0)
    with pytest.raises(NotFoundError):
        upload.complete(parts)
    assert (site.get("a"), list(site.store.uploads())) == (b"new", [])
    assert bool(site.names(0, "parts/")) == (meanwhile == "nothing")


@pytest.mark.parametrize("above", ["a failed rm", "its own attempt, unread"])
def test_an_upload_that_nothing_has_replaced_can_still_be_completed(site, above):
    site.put("a", b"old")
    upload = site.store.begin_upload("a")
    parts = [upload.put_part(1, BytesIO(b"new"))]
    attempt = partial(upload.complete, parts)
    for node, write in enumerate(
        [attempt, partial(site.store.rm, "a") if "rm" in above else attempt]
    ):
        site.proxy.fail(FORBIDDEN, set(range(site.n)) - {node}, is_commit)
        with pytest.raises(UnavailableError):
            write()
    site.proxy.fail(faults.reset, [1], lambda r: r.method == "GET" and ".manifest" in r.name)
    attempt()
    assert site.get("a", site.direct()) == b"new"


def test_a_completion_ranks_below_a_write_that_its_slow_listing_missed(site):
    upload = site.store.begin_upload("a")
    parts = [upload.put_part(1, BytesIO(b"old"))]
    answered, released = threading.Semaphore(0), threading.Event()

    def answer_late(exchange):
        answer = exchange.forward()
        answered.release()
        released.wait(30)
        exchange.answer(*answer)

    site.proxy.fail(answer_late, when=lambda request: request.name.startswith("manifests/"))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(site.open().upload("a", upload.id).complete, parts)
        assert all(answered.acquire(timeout=30) for _ in range(site.n))
        site.proxy.fail(FORBIDDEN, when=lambda request: request.name.endswith(".closed"))
        with pytest.raises(UnavailableError):
            upload.complete(parts)
        site.proxy.clear()
        site.put("a", b"new", site.direct())
        released.set()
    slow.result()
    assert site.get("a", site.direct()) == b"new"


def test_a_failed_completion_with_other_parts_does_not_revive_a_replaced_one(site):
    upload = site.store.begin_upload("a")
    parts = [upload.put_part(number, BytesIO(b"part")) for number in (1, 2)]
    for some in (parts[:1], parts):
        site.put("a", b"new", site.direct())
        site.proxy.fail(FORBIDDEN, range(1, site.n), is_commit)
        with pytest.raises(UnavailableError):
            upload.complete(some)
    site.proxy.clear()
    with pytest.raises(NotFoundError):
        upload.complete(parts[:1])
