"""A node gets the whole object: its archive's metadata, and what was POSTed since."""

import itertools
import time
from contextlib import ExitStack

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import OURS, POLICY, lose, stored_metadata, wait_for
from tests.coopmsr_swift.replication_link import CONTINUE_SIZE, Fault

pytestmark = pytest.mark.distribution

MIB = 1 << 20
PATH = f"{POLICY}/object"


def post(cluster, headers, path=PATH):
    assert cluster.request("POST", path, None, headers)[0] == 202
    cluster.wait_until_idle()


def all_metadata(cluster):
    return {path: stored_metadata(path) for path in cluster.data_files("*")}


@pytest.mark.parametrize("size", [3000, 2 * MIB + 300_001], ids=["whole archives", "ranges"])
def test_each_archive_gets_the_metadata_that_the_proxy_gave_it(cluster, size):
    path = f"{POLICY}/é ☃"
    headers = {
        "Content-Type": "text/plain; charset=utf-8",
        "Content-Disposition": "inline",
        "X-Object-Meta-Colour": "grün ☃".encode(),
        "X-Object-Meta-Voilà".encode(): "voilà".encode(),
        "X-Delete-At": str(int(time.time()) + 9999),
    }
    archives = cluster.put(path, sample(size), headers)
    posted = {"Content-Type": "a/b", "X-Object-Meta-Olà".encode(): "Å à".encode()}
    post(cluster, posted | {"X-Delete-At": headers["X-Delete-At"]}, path)
    before = all_metadata(cluster)
    partners = lose(archives, 1, 3)
    run = cluster.reconstruct(OURS, partners[:1] if size > MIB else partners)
    assert all(archive.is_intact() for archive in archives), run.log
    assert all_metadata(cluster) == before
    assert run.counters["coopmsr.archives.ranged"] == (2 if size > MIB else 0)
    assert all(b":UPDATES: END" in each.tail for each in cluster.link.of("SSYNC")), run.log


def test_a_cancelled_expiry_stays_cancelled(cluster):
    expiry = str(int(time.time()) + 999_999)
    archives = cluster.put(PATH, sample(MIB), {"X-Delete-At": expiry})
    post(cluster, {"X-Object-Meta-Keep": "yes"})
    run = cluster.reconstruct(OURS, lose(archives, 1, 3)[:1])
    assert archives[1].is_intact(), run.log
    assert not cluster.link.of("PUT")  # beside the session, we could die before its POST

    cluster.request("DELETE", PATH, None, {"X-If-Delete-At": expiry})  # as the expirer does
    cluster.wait_until_idle()
    assert not cluster.data_files("*.ts")
    assert cluster.request("GET", PATH) == (200, sample(MIB))


@pytest.mark.parametrize("missed", ["POST", "content type", "DELETE"])
def test_a_partner_that_is_behind_leaves_other_nodes_to_their_own(cluster, missed):
    archives = cluster.put(PATH, sample(MIB))
    behind = archives[0]
    with behind.unmounted():
        if missed != "DELETE":
            post(cluster, {"Content-Type": "a/b"} if missed == "content type" else {})
    if missed == "content type":
        post(cluster, {})
    if missed == "DELETE":
        with ExitStack() as stack:
            for archive in archives[:10]:
                stack.enter_context(archive.unmounted())
            cluster.request("DELETE", PATH)
            cluster.wait_until_idle()
    lose(archives, 1, 3)
    run = cluster.reconstruct(OURS, [behind.device])
    assert archives[1].is_intact(), run.log
    assert not archives[3].partition.exists()


def test_the_session_carries_a_post_that_fails_beside_it(cluster):
    archives = cluster.put(PATH, sample(MIB))
    post(cluster, {"X-Object-Meta-A": "b"})
    before = all_metadata(cluster)
    cluster.link.fault = lambda each: each.method == "POST" and Fault(status=405)
    run = cluster.reconstruct(OURS, lose(archives, 1))
    assert all_metadata(cluster) == before, run.log


def test_the_post_follows_a_put_whose_answer_is_lost_or_late(cluster):
    archives = cluster.put(PATH, sample(MIB))
    post(cluster, {"X-Object-Meta-A": "b"})
    before = all_metadata(cluster)
    posts = itertools.count()

    def lose_one_and_delay_the_other(exchange):
        if (exchange.method, exchange.device) == ("PUT", archives[1].device):
            return Fault(after=CONTINUE_SIZE + 1)
        if (exchange.method, exchange.device) == ("POST", archives[3].device) and not next(posts):
            wait_for(lambda: b"failures to" in cluster.link.of("SSYNC")[0].tail, "the session")
            time.sleep(1)
            return Fault(status=503)

    cluster.link.fault = lose_one_and_delay_the_other
    run = cluster.reconstruct(OURS, lose(archives, 1, 3)[:1], conn_timeout=15)
    assert all_metadata(cluster) == before, run.log
