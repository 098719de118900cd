"""Whatever the helpers do, the archive is right or absent."""

import shutil

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import EXAMPLE_POLICY, OURS, partner_device
from tests.coopmsr_swift.replication_link import Fault

MIB = 1 << 20
PATH = f"{EXAMPLE_POLICY}/object"
SIZE = 8 * MIB + 300_001


@pytest.fixture
def archives(cluster):
    """Archive 0 is lost. Its plan reads the first symbol of each fragment of every helper."""
    archives = cluster.put(PATH, sample(SIZE))
    archives[0].lose()
    return archives


def rebuild(cluster, archives, others=(), **options):
    return cluster.reconstruct(OURS, [partner_device(archives, 0, others)], **options)


def fragment_size(archives):
    """Fragments are larger than 128 KiB by their header, and the tail's shard is 64 * 586."""
    header = (len(archives[0].content) - MIB - 64 * 586) // 9
    return MIB // 8 + header


def corrupt(archives, index, segment):
    archives[index].flip((segment + 1) * fragment_size(archives) - MIB // 8)


def later_gets(cluster, archives, indexes, fault):
    """Apply `fault` to each GET but the first to these nodes, which is in mid-stream."""
    devices = {archives[index].device for index in indexes}

    def choose(exchange):
        gets = [e for e in cluster.link.reads() if (e.method, e.device) == ("GET", exchange.device)]
        return exchange.method == "GET" and exchange.device in devices and len(gets) > 1 and fault

    cluster.link.fault = choose


def files_on(cluster, archive):
    return [path for path in cluster.data_files() if path.parents[4].name == archive.device]


@pytest.mark.parametrize("segment", [0, 5])
def test_a_corrupt_helper_is_named_and_avoided(cluster, archives, segment):
    corrupt(archives, 9, segment)
    corrupt(archives, 9, 7)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert f"/{archives[9].device} frag#9: " in run.log
    assert run.counters["coopmsr.helpers.dropped"] == 1
    assert run.counters["coopmsr.bytes.fetched"] < run.counters["coopmsr.bytes.stock"]


def test_corrupt_headers(cluster, archives):
    for index in (1, 2, 11):
        archives[index].flip(2 * fragment_size(archives) + 9)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert run.counters["coopmsr.helpers.dropped"] == 3


def test_more_than_m_corrupt_helpers_in_different_segments(cluster, archives):
    for segment, index in enumerate([2, 3, 5, 7, 9, 10], start=1):
        corrupt(archives, index, segment)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log


def test_a_helper_with_sound_fragments_of_another_object(cluster, archives):
    other = cluster.put(f"{EXAMPLE_POLICY}/other", sample(SIZE, seed=1))
    with archives[5].path.open("r+b") as file:
        file.write(other[5].content)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert "frag#5: has a corrupt fragment at offset 0" in run.log


def test_a_segment_beyond_repair_leaves_no_archive(cluster, archives):
    # None is a partner of 1 or 11. Servers quarantine them when the stock path has read them, and
    # a partner would then be rebuilt in this pass too, or not, as the timing falls.
    for index in (3, 4, 6, 8):
        corrupt(archives, index, 3)
    run = cluster.reconstruct(OURS, [archives[1].device, archives[11].device])
    assert {each.device for each in cluster.link.exchanges if each.method == "SSYNC"} == {
        archives[0].device
    }
    assert not files_on(cluster, archives[0])
    assert f"past offset {3 * fragment_size(archives)}" in run.log
    # The second partner's attempt goes the stock way.
    assert run.counters["coopmsr.archives.failed"] == run.counters["coopmsr.archives.stock"] == 1


@pytest.mark.parametrize(
    ("fault", "options"),
    [(Fault(after=20_000, hang=True), {"node_timeout": 5}), (Fault(after=20_000), {})],
    ids=["timeout", "cut"],
)
def test_a_helper_that_fails_in_mid_stream_is_replaced(cluster, archives, fault, options):
    later_gets(cluster, archives, [7], fault)
    run = rebuild(cluster, archives, **options)
    assert archives[0].is_intact(), run.log
    assert f"frag#7: {'Timeout' if fault.hang else 'cut its response short'}" in run.log
    assert run.counters["coopmsr.archives.ranged"] == 1


@pytest.mark.parametrize("failing", [[3, 7, 10], [3, 7, 9, 10]], ids=["k left", "too few left"])
def test_several_helpers_fail_in_mid_stream(cluster, archives, failing):
    later_gets(cluster, archives, failing, Fault(after=5000))
    run = rebuild(cluster, archives)
    assert run.counters["coopmsr.helpers.dropped"] == len(failing)
    if len(failing) < 4:
        assert archives[0].is_intact(), run.log
    else:
        assert not files_on(cluster, archives[0])


def test_a_hung_node_does_not_hold_up_each_object(cluster, archives):
    # Names that fall in one partition, so that one pass of one device rebuilds them all.
    stored = [cluster.put(f"{EXAMPLE_POLICY}/{name}", sample(MIB)) for name in range(6)]
    stored = [each for each in stored if each[0].partition == archives[0].partition]
    assert stored
    archives[0].lose()
    hung = Fault(after=0, hang=True)
    cluster.link.fault = lambda each: each.device == archives[9].device and hung
    # Waiting out node_timeout even once would outlast the limit on a pass.
    run = rebuild(cluster, archives, [9], conn_timeout=3, node_timeout=1000)
    assert all(each[0].is_intact() for each in [archives, *stored]), run.log


def test_servers_that_ignore_ranges_get_the_stock_path(cluster, archives):
    cluster.link.fault = lambda each: Fault(ignore_range=True)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert "answered a ranged GET with 200" in run.log
    assert run.counters["coopmsr.archives.stock"] == 1


def test_non_durable_helpers_are_used(cluster, archives):
    for archive in (archives[index] for index in (3, 4, 8, 9)):
        archive.path.rename(str(archive.path).replace("#d.data", ".data"))
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert cluster.link.traffic() < 3.1 * len(archives[0].content)


def overwrite_all_but(cluster, stale, tmp_path):
    shutil.copytree(stale.partition, tmp_path / "kept")
    newer = cluster.put(PATH, sample(SIZE, seed=1))
    stale.lose()
    shutil.copytree(tmp_path / "kept", stale.partition)
    newer[0].lose()
    return newer


def test_a_helper_with_an_older_version_is_not_read(cluster, archives, tmp_path):
    newer = overwrite_all_but(cluster, archives[4], tmp_path)
    run = rebuild(cluster, newer, [4])
    assert newer[0].is_intact(), run.log
    assert run.counters["coopmsr.archives.ranged"] == 1
    assert [e.method for e in cluster.link.reads() if e.device == newer[4].device] == ["HEAD"]


def test_a_partner_with_an_older_version_rebuilds_nothing(cluster, archives, tmp_path):
    overwrite_all_but(cluster, archives[1], tmp_path)
    run = cluster.reconstruct(OURS, [archives[1].device])
    assert "Unable to get enough responses" in run.log
    assert not files_on(cluster, archives[0])


def test_an_overwrite_in_mid_stream_leaves_no_mixture(cluster, archives):
    newer = []

    def overwrite_once(exchange):
        gets = [each for each in cluster.link.reads() if each.method == "GET"]
        if len(gets) == 12 and not newer:
            newer.extend(cluster.put(PATH, sample(SIZE, seed=1)))

    cluster.link.fault = overwrite_once
    run = rebuild(cluster, archives)
    assert "now holds another archive" in run.log
    assert cluster.data_files() == sorted(archive.path for archive in newer)
    assert all(archive.is_intact() for archive in newer)


def test_an_unmounted_disk_is_rebuilt_on_a_handoff(cluster, archives):
    shutil.rmtree(cluster.devices / archives[0].device)
    run = rebuild(cluster, archives)
    (handoff,) = set(cluster.data_files()) - {archive.path for archive in archives}
    assert (handoff.name, handoff.read_bytes()) == (archives[0].path.name, archives[0].content)
    assert run.counters["coopmsr.archives.ranged"] == 1


def test_helpers_are_known_by_what_they_hold_and_not_by_the_ring(cluster, archives):
    """As during a rebalance: two have swapped, and one holds a higher index beside its own."""
    for source, target in [(3, 8), (8, 3)]:
        shutil.move(archives[source].path, archives[target].path.parent)
    shutil.copy2(archives[10].path, archives[4].path.parent)
    run = rebuild(cluster, archives, [3, 8, 4])
    assert archives[0].is_intact(), run.log
    assert run.counters["coopmsr.archives.ranged"] == 1
    assert run.counters["coopmsr.helpers.dropped"] == 0


def test_duplicates_stand_in_for_each_other(cluster):
    archives = cluster.put("duplicated/object", sample(SIZE))
    assert [archive.index for archive in archives] == sorted([*range(6)] * 2)
    for position in (0, 4):
        archives[position].lose()
    run = cluster.reconstruct(OURS)
    assert all(archive.is_intact() for archive in archives), run.log
    assert run.counters["coopmsr.archives.ranged"] == 2
    assert cluster.link.traffic() < 2 * 2.6 * len(archives[0].content)  # one-node plans: 5/2
