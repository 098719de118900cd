"""Whatever the helpers do, the archive is right or absent."""

import itertools
import shutil
import time
from contextlib import ExitStack

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import DEVICES, OURS, POLICY, lose, partner_device
from tests.coopmsr_swift.replication_link import Fault

MIB = 1 << 20
PATH = f"{POLICY}/object"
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
    cluster.link.unfiltered = DEVICES
    devices = {archives[index].device for index in indexes}

    def choose(exchange):
        gets = [e for e in cluster.link.reads() if (e.method, e.device) == ("GET", exchange.device)]
        return exchange.method == "GET" and exchange.device in devices and len(gets) > 1 and fault

    cluster.link.fault = choose


def with_neighbours(cluster):
    """Like `archives`, and also archive 0 of other objects that the same session will rebuild."""
    archives, *others = cluster.put_in_one_partition(POLICY, [sample(SIZE)] + [sample(MIB)] * 6)
    archives[0].lose()
    return archives, [each[0] for each in others]


def assert_one_unbroken_session(cluster, run):
    assert len(cluster.link.of("SSYNC")) == 1
    assert cluster.link.of("SSYNC")[0].tail.count(b":UPDATES: END") == 1, run.log


def files_on(cluster, archive):
    return [path for path in cluster.data_files() if path.parents[4].name == archive.device]


@pytest.mark.parametrize("segment", [0, 5])
def test_a_corrupt_helper_is_named_avoided_and_quarantined(cluster, archives, segment):
    corrupt(archives, 9, segment)
    corrupt(archives, 9, 7)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert f"/{archives[9].device} frag#9: " in run.log
    assert run.counters["coopmsr.helpers.dropped"] == 1
    assert cluster.quarantined() == {archives[9].path.name}
    cluster.reconstruct(OURS, [partner_device(archives, 9)])
    assert all(archive.is_intact() for archive in archives)


@pytest.mark.distribution
def test_corrupt_headers(cluster, archives):
    for index in (1, 2, 11):
        archives[index].flip(2 * fragment_size(archives) + 9)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert run.counters["coopmsr.helpers.dropped"] == 3
    assert cluster.quarantined() == {archives[index].path.name for index in (1, 2, 11)}


def test_more_than_m_corrupt_helpers_in_different_segments(cluster, archives):
    for segment, index in enumerate([2, 3, 5, 7, 9, 10], start=1):
        corrupt(archives, index, segment)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert not cluster.quarantined()  # or the object would be lost
    assert "its other fragments may be needed" in run.log


def test_a_helper_with_sound_fragments_of_another_object(cluster, archives):
    other = cluster.put(f"{POLICY}/other", sample(SIZE, seed=1))
    with archives[5].path.open("r+b") as file:
        file.write(other[5].content)
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert "frag#5: has a corrupt fragment at offset 0" in run.log
    assert cluster.quarantined() == {archives[5].path.name}


@pytest.mark.parametrize("segment", [0, 3])
def test_an_object_beyond_repair_leaves_no_archive_and_holds_up_no_other(cluster, segment):
    archives, others = with_neighbours(cluster)
    for index in (3, 4, 6, 8):
        corrupt(archives, index, segment)
    run = rebuild(cluster, archives)
    assert files_on(cluster, archives[0]).count(archives[0].path) == 0
    assert all(other.is_intact() for other in others), run.log
    assert_one_unbroken_session(cluster, run)
    assert f"past offset {segment * fragment_size(archives)}" in run.log
    assert run.counters["coopmsr.archives.failed"] == 1


@pytest.mark.parametrize("corrupt_helpers", [(4, 7), range(2, 10)], ids=["two", "too many"])
@pytest.mark.distribution
def test_a_small_object_with_corrupt_helpers_holds_up_no_other(cluster, corrupt_helpers):
    stored = cluster.put_in_one_partition(POLICY, [sample(3000)] * 7)
    for archives in stored[:3]:
        for index in corrupt_helpers:
            archives[index].flip(-1)
    # Swift reads the first k to answer, so three sound ones stay out of the race.
    slow = {stored[0][index].device for index in (9, 10, 11)}
    cluster.link.fault = lambda e: e.method == "GET" and e.device in slow and time.sleep(0.1)
    run = cluster.reconstruct(OURS, lose(stored[0], 0))
    repairable = stored if len(corrupt_helpers) == 2 else stored[3:]
    assert files_on(cluster, stored[0][0]) == sorted(archives[0].path for archives in repairable)
    assert all(archives[0].is_intact() for archives in repairable), run.log
    assert cluster.link.of("SSYNC")[0].tail.count(b":UPDATES: END") == 1, run.log


@pytest.mark.distribution
def test_whole_archives_that_fail_in_mid_stream_hold_up_no_other(cluster):
    stored = cluster.put_in_one_partition(POLICY, [sample(2 * MIB)] * 4)
    for archives in stored[:3]:
        archives[5].flip(-1)
    with ExitStack() as stack:
        for index in (3, 4, 8):  # with only k helpers, ranges would save nothing
            stack.enter_context(stored[0][index].unmounted())
        stored[0][0].lose()
        run = rebuild(cluster, stored[0], [3, 4, 8])
    assert files_on(cluster, stored[0][0]) == [stored[3][0].path]
    assert stored[3][0].is_intact()
    assert (run.counters["coopmsr.archives.stock"], run.counters["coopmsr.archives.failed"]) == (
        1,
        3,
    )
    assert_one_unbroken_session(cluster, run)


@pytest.mark.parametrize("unfiltered", [(), DEVICES], ids=["filter", "no filter"])
@pytest.mark.distribution
def test_a_delete_in_mid_stream_holds_up_no_other_object(cluster, unfiltered):
    archives, others = with_neighbours(cluster)
    cluster.link.unfiltered = unfiltered
    gets, statuses = itertools.count(1), []

    def delete(exchange):
        ours = exchange.method == "GET" and b"/object " in exchange.head
        if ours and next(gets) == (12 if unfiltered else 11):
            statuses.append(cluster.request("DELETE", PATH)[0])

    cluster.link.fault = delete
    run = rebuild(cluster, archives)
    assert statuses == [204]
    assert all(other.is_intact() for other in others), run.log
    assert_one_unbroken_session(cluster, run)
    assert not any(archive.path.exists() for archive in archives)


@pytest.mark.parametrize("unfiltered", [(), DEVICES], ids=["filter", "no filter"])
def test_resets_and_busy_answers_cost_no_helper(cluster, archives, unfiltered):
    cluster.link.unfiltered = unfiltered
    faults = {
        ("HEAD", 2): [Fault(after=0, reset=True)],
        ("HEAD", 3): [Fault(status=529), Fault(after=300)],
        ("GET", 4): [Fault(after=50_001, reset=True), Fault(after=20_000)],
        ("GET", 5): [Fault(status=529), Fault(status=503), Fault(after=70_000)],
        ("GET", 7): [Fault(after=0, reset=True), Fault(after=9), Fault(after=400)],
        ("GET", 8): [Fault(after=40_000)] * 5,
        ("PUT", 0): [Fault(status=529), Fault(after=0, reset=True)],
    }
    left = {(method, archives[index].device): each for (method, index), each in faults.items()}
    cluster.link.fault = lambda e: (
        left.get((e.method, e.device)) and left[e.method, e.device].pop(0)
    )
    run = rebuild(cluster, archives)
    assert archives[0].is_intact(), run.log
    assert not any(left.values())
    assert run.counters["coopmsr.helpers.dropped"] == 0
    assert cluster.link.traffic() < 3.15 * len(archives[0].content)


@pytest.mark.parametrize(
    ("fault", "options"),
    [(Fault(after=20_000, hang=True), {"node_timeout": 5}), (Fault(status=529), {})],
    ids=["timeout", "busy"],
)
def test_a_helper_that_fails_in_mid_stream_is_replaced(cluster, archives, fault, options):
    later_gets(cluster, archives, [7], fault)
    run = rebuild(cluster, archives, **options)
    assert archives[0].is_intact(), run.log
    assert f"frag#7: {'Timeout' if fault.hang else 'answered a ranged GET with 529'}" in run.log
    assert run.counters["coopmsr.archives.ranged"] == 1


@pytest.mark.parametrize("failing", [[3, 7, 10], [3, 7, 9, 10]], ids=["k left", "too few left"])
def test_several_helpers_fail_in_mid_stream(cluster, archives, failing):
    later_gets(cluster, archives, failing, Fault(after=0))
    run = rebuild(cluster, archives)
    assert run.counters["coopmsr.helpers.dropped"] == len(failing)
    if len(failing) < 4:
        assert archives[0].is_intact(), run.log
    else:
        assert not files_on(cluster, archives[0])


def test_servers_that_ignore_ranges_get_the_stock_path(cluster, archives):
    cluster.link.fault = lambda each: Fault(
        rewrite=(rb"\r\n(Range|X-Backend-Coopmsr-Symbols): [^\r]*", b"")
    )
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
    assert [e.method for e in cluster.link.reads() if e.device == newer[4].device] == ["HEAD"]
    assert newer[4].is_intact()
    assert run.counters["coopmsr.archives.ranged"] == 2


def test_a_partner_with_an_older_version_rebuilds_nothing(cluster, archives, tmp_path):
    overwrite_all_but(cluster, archives[1], tmp_path)
    run = cluster.reconstruct(OURS, [archives[1].device])
    assert "Unable to get enough responses" in run.log
    assert not files_on(cluster, archives[0])


def test_an_overwrite_in_mid_stream_leaves_no_mixture(cluster, archives):
    cluster.link.unfiltered = DEVICES
    newer, gets = [], itertools.count(1)

    def overwrite_once(exchange):
        if exchange.method == "GET" and next(gets) == 12:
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
    assert cluster.link.traffic() < 2.9 * len(archives[0].content)


@pytest.mark.parametrize(("moved", "most"), [([6], 2.9), ([6, 0], 1.1)], ids=["helper", "itself"])
def test_archives_on_handoffs_are_found(cluster, moved, most):
    archives = cluster.put(PATH, sample(SIZE))
    handoffs = sorted(set(DEVICES) - {archive.device for archive in archives})
    for index, handoff in zip(moved, handoffs, strict=False):
        partition = archives[index].partition
        shutil.move(partition, cluster.devices / handoff / "objects-2" / partition.name)
    shutil.rmtree(archives[0].partition, ignore_errors=True)
    run = rebuild(cluster, archives, [6])
    assert archives[0].is_intact(), run.log
    assert cluster.link.traffic() < most * len(archives[0].content)
    assert len(cluster.link.of("PUT")) == 1


@pytest.mark.distribution
def test_a_helper_is_found_on_any_handoff_that_a_proxy_would_ask(cluster):
    stored = cluster.put_in_one_partition("cover", [sample(MIB)] * 7)
    handoffs = sorted(set(DEVICES) - {archive.device for archive in stored[0]})
    for archives, handoff in zip(stored, handoffs, strict=True):
        move_to(cluster, archives[3], handoff)
    run = cluster.reconstruct(OURS, lose(stored[0], 0))
    assert all(archives[0].is_intact() for archives in stored), run.log
    assert set(handoffs) <= {each.device for each in cluster.link.of("GET")}
    assert len(cluster.link.of("PUT")) == 7


@pytest.mark.parametrize("size", [3000, MIB])
@pytest.mark.distribution
def test_handoffs_and_the_target_itself_make_up_k(cluster, size):
    archives = cluster.put("cover/object", sample(size))
    handoff, *_ = set(DEVICES) - {archive.device for archive in archives}
    (partner,) = lose(archives, 0)
    first, second, *unneeded = [a for a in archives[1:] if a.device != partner][:4]
    move_to(cluster, first, handoff)
    move_to(cluster, second, archives[0].device)
    with unneeded[0].unmounted(), unneeded[1].unmounted():
        run = cluster.reconstruct(OURS, [partner])
    assert archives[0].is_intact(), run.log


def move_to(cluster, archive, device):
    directory = cluster.devices.joinpath(device, *archive.path.parts[-5:-1])
    directory.mkdir(parents=True)
    shutil.move(archive.path, directory)


def test_duplicates_stand_in_for_each_other(cluster):
    archives = cluster.put("duplicated/object", sample(SIZE))
    assert [archive.index for archive in archives] == sorted([*range(6)] * 2)
    for position in (0, 4):
        archives[position].lose()
    run = cluster.reconstruct(OURS)
    assert all(archive.is_intact() for archive in archives), run.log
    assert run.counters["coopmsr.archives.ranged"] == 2
    assert cluster.link.traffic() < 2 * 1.02 * len(archives[0].content)


@pytest.mark.parametrize("damage", ["a flipped bit", "another object"])
def test_a_bad_twin_is_not_copied(cluster, damage):
    archives = cluster.put("duplicated/object", sample(SIZE))
    if damage == "a flipped bit":
        archives[1].flip(1_000_000)
    else:
        other = cluster.put("duplicated/other", sample(SIZE, seed=1))
        with archives[1].path.open("r+b") as file:
            file.write(other[0].content)
    archives[0].lose()
    run = cluster.reconstruct(OURS, [archive.device for archive in archives[2:]])
    assert archives[0].is_intact(), run.log
    assert cluster.quarantined() == {archives[1].path.name}
