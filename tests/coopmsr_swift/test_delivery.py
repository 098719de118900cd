"""One read serves every lost archive, and whatever a delivery meets, the cluster ends up right."""

import shutil

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import OURS, POLICY, Cluster, lose, partner_device, wait_for
from tests.coopmsr_swift.replication_link import Fault

MIB = 1 << 20
PATH = f"{POLICY}/object"
SIZE = 4 * MIB + 300_001


@pytest.mark.parametrize(
    ("path", "lost", "most"),
    [
        (PATH, (0, 2), 7.1),
        (PATH, (6, 1), 7.7),
        ("mesh/object", (0, 9), 8.6),
        ("mesh/object", (0, 3), 10.1),  # in one slot
        (PATH, (0, 3, 8), 11.1),
    ],
)
def test_one_read_rebuilds_all_that_is_lost(cluster, path, lost, most):
    archives = cluster.put(path, sample(12 * MIB + 300_001))
    run = cluster.reconstruct(OURS, lose(archives, *lost))
    assert all(archive.is_intact() for archive in archives), run.log
    assert cluster.link.total_traffic() < most * len(archives[0].content)
    assert len(cluster.link.reads()) <= 23
    assert run.counters["coopmsr.archives.ranged"] == len(lost)
    assert run.counters["coopmsr.bytes.stock"] == len(lost) * 8 * len(archives[0].content)


def test_the_archive_of_an_unmounted_disk_goes_to_its_handoff(cluster):
    archives = cluster.put(PATH, sample(SIZE))
    archives[5].lose()
    shutil.rmtree(cluster.devices / archives[0].device)
    partners = [partner_device(archives, 5, [0]), partner_device(archives, 0, [5])]
    for partner in partners:
        cluster.reconstruct(OURS, [partner])
        (handoff,) = set(cluster.data_files()) - {archive.path for archive in archives}
        assert (handoff.name, handoff.read_bytes()) == (archives[0].path.name, archives[0].content)
        assert archives[5].is_intact()
    assert len(cluster.link.of("GET")) == 10


@pytest.mark.parametrize(
    ("failing", "fault"),
    [
        (9, Fault(status=507)),
        (9, Fault(upload_after=200_000)),
        (0, Fault(upload_after=200_000)),
    ],
    ids=["second refused", "second cut", "first cut"],
)
def test_a_failed_delivery_spares_the_other_and_is_made_up_for(cluster, failing, fault):
    archives = cluster.put(PATH, sample(SIZE))
    partners = lose(archives, 0, 9)
    cluster.link.fault = lambda e: (
        (e.method, e.device) == ("PUT", archives[failing].device) and fault
    )
    run = cluster.reconstruct(OURS, partners[:1])
    assert cluster.data_files() == sorted(a.path for a in archives if a.index != failing)
    assert run.counters["coopmsr.archives.failed"] == run.counters["coopmsr.archives.ranged"] == 1

    cluster.link.reset()
    run = cluster.reconstruct(OURS, partners)
    assert all(archive.is_intact() for archive in archives), run.log


def test_a_node_that_refuses_the_put_gets_the_stock_path(cluster):
    archives = cluster.put(PATH, sample(SIZE))
    cluster.link.fault = lambda each: each.method == "PUT" and Fault(status=405)
    run = cluster.reconstruct(OURS, lose(archives, 0))
    assert archives[0].is_intact(), run.log
    assert run.counters["coopmsr.archives.stock"] == 1


@pytest.mark.parametrize("fault", [None, Fault(upload_after=1)], ids=["stored", "cut"])
def test_an_archive_from_whole_ones_counts_as_rebuilt_only_once_it_is_stored(cluster, fault):
    archives = cluster.put(PATH, sample(3000), {"X-Object-Meta-A": "é".encode()})
    cluster.link.fault = lambda each: each.method == "PUT" and fault
    run = cluster.reconstruct(OURS, lose(archives, 0))
    counts = [run.counters[f"coopmsr.archives.{name}"] for name in ("stock", "failed")]
    assert (archives[0].is_intact(), counts) == ((False, [0, 1]) if fault else (True, [1, 0]))


def test_both_partners_at_once(cluster):
    archives = cluster.put(PATH, sample(SIZE))

    def meet(exchange):
        if exchange.method == "GET":
            wait_for(lambda: len(cluster.link.of("PUT")) == 4, "both partners")

    cluster.link.fault = meet
    run = cluster.reconstruct(OURS, lose(archives, 0, 9), concurrency=4)
    assert len(cluster.link.of("PUT")) == 4
    assert cluster.data_files() == sorted(archive.path for archive in archives)
    assert all(archive.is_intact() for archive in archives), run.log


def test_nothing_is_read_for_an_archive_that_arrived_meanwhile(cluster, tmp_path):
    archives = cluster.put(PATH, sample(SIZE))
    shutil.copytree(archives[0].path.parent, tmp_path / "kept")

    def arrive(exchange):
        if exchange.method == "PUT":
            shutil.copytree(tmp_path / "kept", archives[0].path.parent)

    cluster.link.fault = arrive
    run = cluster.reconstruct(OURS, lose(archives, 0))
    assert archives[0].is_intact()
    assert not cluster.link.of("GET")
    assert run.counters["coopmsr.archives.failed"] == 0


@pytest.mark.distribution
def test_the_session_outlives_a_long_rebuild_and_counts_it_once(tmp_path):
    with Cluster(tmp_path, object_server_options={"client_timeout": 4}) as cluster:
        archives = cluster.put(PATH, sample(48 * MIB))
        cluster.link.bytes_per_second = 3.75 * len(archives[0].content) / 6
        run = cluster.reconstruct(OURS, lose(archives, 0))
        assert archives[0].is_intact(), run.log
        (session,) = cluster.link.of("SSYNC")
        assert b":UPDATES: END" in session.tail, run.log
        assert session.upload.count(b"POST /") == 1
        assert cluster.data_files("*") == sorted(archive.path for archive in archives)


@pytest.mark.distribution
def test_the_receiver_counts_a_delivery_that_it_failed(cluster):
    stored = cluster.put_in_one_partition(POLICY, [sample(MIB)] * 3)
    wrong_etag = Fault(rewrite=(rb"\r\nExpect:", rb"\r\nETag: 0\r\nExpect:"))
    cluster.link.fault = lambda each: each.method == "PUT" and wrong_etag
    run = cluster.reconstruct(OURS, lose(stored[0], 0))
    assert "answered the PUT with 422" in run.log
    assert "1 failures to 2 successes" in run.log
    # The failure is remembered, and the other two go in the session.
    assert len(cluster.link.of("PUT")) == 1
    assert sum(archives[0].is_intact() for archives in stored) == 2
