"""What our reconstructor fetches when the helpers are sound."""

import re
from collections import Counter
from contextlib import ExitStack

import pytest

from coopmsr_swift._pattern import HEADER, Pattern
from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import DEVICES, EXAMPLE_POLICY, OURS, POLICY, STOCK, partner_device
from tests.coopmsr_swift.replication_link import Fault

MIB = 1 << 20
PATH = f"{POLICY}/object"
LARGE = 32 * MIB + 300_001
MEDIUM = 4 * MIB + 12_345


def rebuild(cluster, archives, index, others=(), module=OURS):
    """Rebuild one archive alone. Return the run, and its traffic in archives."""
    cluster.link.exchanges.clear()
    run = cluster.reconstruct(module, [partner_device(archives, index, others)])
    assert archives[index].is_intact(), run.log
    return run, cluster.link.traffic() / len(archives[index].content)


@pytest.mark.parametrize(
    ("path", "indexes", "most"), [(PATH, (1, 6, 11), 3.8), ("mesh/object", (0, 9), 5.3)]
)
def test_one_lost_archive_takes_one_get_from_each_helper(cluster, path, indexes, most):
    archives = cluster.put(path, sample(24 * MIB + 300_001))
    for index in indexes:
        archives[index].lose()
        run, _ = rebuild(cluster, archives, index)
        assert len(cluster.link.of("GET")) == len(cluster.link.of("HEAD")) == 11
        assert cluster.link.total_traffic() < most * len(archives[0].content)
        assert run.counters["coopmsr.bytes.fetched"] == sum(e.sent for e in cluster.link.reads())


@pytest.mark.distribution
def test_the_recommended_policy_stores_reads_and_rebuilds(cluster):
    path, data = f"{EXAMPLE_POLICY}/object", sample(8 * MIB + 300_001)
    archives = cluster.put(path, data)
    archives[1].lose()
    assert cluster.request("GET", path) == (200, data)
    assert rebuild(cluster, archives, 1)[1] < 2.8
    # Its gaps are of several pages, so that no helper reads straight through its archive.
    for get in cluster.link.of("GET"):
        pattern = Pattern.parse(re.search(f"{HEADER}: (.*)\r", get.head.decode())[1])
        assert pattern.widest_gap(len(archives[1].content)) >= 6 * 4096


@pytest.mark.distribution
def test_a_cluster_can_get_the_filter_node_by_node(cluster):
    archives, _ = cluster.put_in_one_partition(POLICY, [sample(8 * MIB)] * 2)
    archives[0].lose()
    cluster.link.unfiltered = [archive.device for archive in archives[6:]]
    run, traffic = rebuild(cluster, archives, 0)
    assert traffic < 2 * 3
    gets = Counter(each.device for each in cluster.link.of("GET"))
    assert [gets[archive.device] for archive in archives[1:]] == [2 * 1] * 5 + [2 * 3] * 6
    named = re.findall(r"Helper \S+/(\w+) lacks the filter", run.log)
    assert sorted(named) == sorted(cluster.link.unfiltered)


@pytest.mark.parametrize("replacement", [b"", rb"\1: a later syntax"], ids=["gone", "refusing"])
def test_ranges_serve_if_the_filter_fails_its_promise(cluster, replacement):
    archives = cluster.put(PATH, sample(MEDIUM))
    archives[0].lose()
    fault = Fault(rewrite=(rb"(\r\nX-Backend-Coopmsr-Symbols): [^\r]*", replacement))
    cluster.link.fault = lambda each: each.method == "GET" and fault
    run, traffic = rebuild(cluster, archives, 0)
    assert traffic < 3.1
    assert run.counters["coopmsr.helpers.dropped"] == 0


def test_without_the_filter_one_lost_archive_costs_at_most_3_1_archives(cluster):
    cluster.link.unfiltered = DEVICES
    archives = cluster.put(PATH, sample(LARGE))
    size = len(archives[0].content)
    for index in (1, 6, 11):
        archives[index].lose()
        run, traffic = rebuild(cluster, archives, index)
        assert 2.75 < traffic <= 3.1

        gets = [each for each in cluster.link.reads() if each.method == "GET"]
        assert {each.device for each in gets} == {a.device for a in archives if a.index != index}
        assert max(each.range_count for each in gets) > 16  # more than one segment has

        sent = sum(each.sent for each in cluster.link.reads())
        assert run.counters["coopmsr.bytes.fetched"] == sent
        assert run.counters["coopmsr.bytes.stock"] == 8 * size
        assert run.counters["coopmsr.archives.ranged"] == 1
        assert f"frag#{index} from ranges: fetched {sent} bytes, stock path {8 * size}" in run.log

    archives[1].lose()
    assert rebuild(cluster, archives, 1, module=STOCK)[1] >= 8


def test_with_another_disk_unmounted_an_archive_costs_at_most_6_5(cluster):
    cluster.link.unfiltered = DEVICES
    archives = cluster.put(PATH, sample(8 * MIB + 300_001))
    for index, other in [(1, 6), (5, 10), (11, 3)]:
        archives[index].lose()
        with archives[other].unmounted():
            assert 5 < rebuild(cluster, archives, index, [other])[1] <= 6.5


def test_a_node_that_is_down_is_planned_around(cluster):
    archives = cluster.put(PATH, sample(MEDIUM))
    archives[0].lose()
    cluster.link.fault = lambda each: each.device == archives[8].device and Fault(after=0)
    assert 5 < rebuild(cluster, archives, 0, [8])[1] <= 6.5


def test_a_whole_pass_mends_objects_of_every_size(cluster):
    ranged = [MIB, MIB + 1, 2 * MIB - 1, 500_000]
    small = [0, 1, 100_000]
    headers = {"Content-Type": "text/plain; " + "x" * 200, "X-Object-Meta-Colour": "green"}
    stored = {
        size: cluster.put(f"{POLICY}/é {size}/%41?#\n", sample(size), headers)
        for size in ranged + small
    }
    for partition in {archives[5].partition: archives[5] for archives in stored.values()}.values():
        partition.lose()
    run = cluster.reconstruct(OURS, concurrency=1)

    assert all(archive.is_intact() for archives in stored.values() for archive in archives)
    assert run.counters["coopmsr.archives.ranged"] == len(ranged)
    assert run.counters["coopmsr.archives.stock"] == len(small)
    total = sum(len(archives[5].content) for archives in stored.values())
    assert run.counters["coopmsr.bytes.stock"] == 8 * total
    assert sum(each.method == "HEAD" for each in cluster.link.reads()) == 11 * len(ranged)

    # The rebuilt archives have the right metadata too: the proxy must use them, and they audit.
    assert "Quarantined" not in cluster.audit().log
    for lost in {a.partition: a for archives in stored.values() for a in archives[8:]}.values():
        lost.lose()
    for size in stored:
        path = f"{POLICY}/é {size}/%41?#\n"
        assert cluster.request("GET", path) == (200, sample(size))


@pytest.mark.parametrize(
    ("size", "content_type", "lost"),
    [
        (MEDIUM, "a/b", [0, 3, 8]),
        # But for the framing these would gain, reading 5 and 2.75 shards.
        (131_072, "application/octet-stream", [0, 2]),
        (131_072, "a/" + "b" * 500, [0]),
    ],
    ids=["three lost", "small symbols", "long framing"],
)
def test_the_stock_path_is_taken_where_it_is_cheaper(cluster, size, content_type, lost):
    cluster.link.unfiltered = DEVICES
    archives = cluster.put(PATH, sample(size), {"Content-Type": content_type})
    archives[lost[0]].lose()
    with ExitStack() as stack:
        for other in lost[1:]:
            stack.enter_context(archives[other].unmounted())
        run, _ = rebuild(cluster, archives, lost[0], lost[1:])
    assert not any(each.range_count for each in cluster.link.reads())
    assert run.counters["coopmsr.archives.stock"] == 1


def test_cover_saves_half_for_one_lost_archive(cluster):
    archives = cluster.put("cover/object", sample(8 * MIB + 100_000))
    archives[3].lose()
    assert 2 < rebuild(cluster, archives, 3)[1] < 2.1


def test_mesh_reads_a_row_for_one_lost_archive_and_two_rows_for_a_pair(cluster):
    archives = cluster.put("mesh/object", sample(MEDIUM))
    archives[0].lose()
    assert 4.25 < rebuild(cluster, archives, 0)[1] < 4.35
    archives[0].lose()
    with archives[9].unmounted():
        assert 6.5 < rebuild(cluster, archives, 0, [9])[1] < 6.65
    assert "Quarantined" not in cluster.audit().log


@pytest.mark.distribution
def test_other_policies_take_the_stock_path(cluster):
    archives = cluster.put("isa-l/object", sample(MEDIUM))
    archives[0].lose()
    run, _ = rebuild(cluster, archives, 0)
    assert {(each.method, each.range_count) for each in cluster.link.reads()} == {("GET", 0)}
    assert not [name for name in run.counters if name.startswith("coopmsr")]


def test_worker_processes_use_ranges_too(cluster):
    archives = cluster.put(PATH, sample(MEDIUM))
    archives[0].lose()
    devices = [archives[1].device, archives[4].device]
    run = cluster.reconstruct(OURS, devices, reconstructor_workers=2)
    assert archives[0].is_intact()
    assert re.search(r"\[worker \d/2 pid=\d+\] Rebuilt .* from ranges", run.log)
