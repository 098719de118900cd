"""A corrupt helper is read from its start, so that its server quarantines it. No rebuild waits."""

import shutil
from contextlib import ExitStack

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import OURS, POLICY, lose, partner_device, wait_for
from tests.coopmsr_swift.replication_link import Fault

pytestmark = pytest.mark.distribution

MIB = 1 << 20


def store_corrupt(cluster, count, size, fault):
    """The last fragment of each archive 9 is bad, and each read from its start meets `fault()`."""
    stored = cluster.put_in_one_partition(POLICY, [sample(size)] * count)
    for archives in stored:
        archives[9].flip(-MIB // 8)
    whole = stored[0][9].device, "GET", 0
    cluster.link.fault = lambda e: (e.device, e.method, e.range_count) == whole and fault()
    return stored


def test_the_rebuilds_go_first_and_a_few_reads_are_kept_waiting(cluster):
    def hold():
        wait_for(lambda: b":UPDATES: END" in cluster.link.of("SSYNC")[0].tail, "the session")

    stored = store_corrupt(cluster, 17, MIB, hold)
    run = cluster.reconstruct(OURS, lose(stored[0], 0), node_timeout=1000)
    assert all(archives[0].is_intact() for archives in stored), run.log
    assert (len(cluster.quarantined()), run.log.count("for the auditor: too many")) == (16, 1)
    assert run.counters["coopmsr.helpers.dropped"] == 17  # so its disk was not avoided
    unread = sum(e.sent for e in cluster.link.reads()) - run.counters["coopmsr.bytes.fetched"]
    assert 0 <= unread < 16 * 100  # the bodies of the 404s that confirm each quarantine


def test_a_read_that_is_cut_before_the_damage_is_tried_again(cluster):
    faults = [Fault(after=100_000, reset=True), Fault(after=100_000)]
    (archives,) = store_corrupt(cluster, 1, 4 * MIB, lambda: faults and faults.pop())
    run = cluster.reconstruct(OURS, lose(archives, 0))
    assert cluster.quarantined() == {archives[9].path.name}
    assert "auditor" not in run.log


@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        (Fault(status=403), "for the auditor: answered a GET with 403"),
        (
            Fault(pause=0.5),
            "frag#9 of /account/defaults/object for the auditor: the pass has ended",
        ),
    ],
    ids=["refused", "crawls"],
)
def test_one_that_cannot_be_read_is_left_for_the_auditor(cluster, fault, warning):
    (archives,) = store_corrupt(cluster, 1, 32 * MIB, lambda: fault)
    run = cluster.reconstruct(OURS, lose(archives, 0), node_timeout=5)
    assert archives[0].is_intact(), run.log
    assert warning in run.log


def test_one_that_stalls_holds_up_no_other_and_its_bytes_count(cluster):
    (archives,) = store_corrupt(cluster, 1, 32 * MIB, lambda: Fault(pause=0.5))
    archives[10].flip(-MIB // 8)
    run = cluster.reconstruct(OURS, lose(archives, 0), node_timeout=5)
    assert archives[10].path.name in cluster.quarantined(), run.log
    unread = sum(e.sent for e in cluster.link.reads()) - run.counters["coopmsr.bytes.fetched"]
    assert 0 <= unread < MIB // 2  # what had come of its next block


def test_a_sound_archive_beside_a_corrupt_one_is_not_counted_on(cluster):
    """Swift quarantines all that a node has of an object."""
    archives = cluster.put(f"{POLICY}/object", sample(4 * MIB))
    for corrupt, sound in [(5, 8), (9, 10)]:
        archives[corrupt].flip(-MIB // 8)
        shutil.move(archives[sound].path, archives[corrupt].path.parent)
    archives[0].lose()
    with ExitStack() as stack:
        for index in (8, 10, 11):
            stack.enter_context(archives[index].unmounted())
        run = cluster.reconstruct(OURS, [partner_device(archives, 0, [8, 10])])
    assert archives[0].is_intact(), run.log
    assert (cluster.quarantined(), run.log.count("may be needed")) == (set(), 2)
