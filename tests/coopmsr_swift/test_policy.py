"""Stock Swift, with config/swift.conf and the start-up hook."""

import http.client

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import POLICY, STOCK

MIB = 1 << 20
PATH = f"{POLICY}/object"
SIZE = 3 * MIB + 12_345


def get_range(cluster, first, last, path=PATH):
    return cluster.request("GET", path, headers={"Range": f"bytes={first}-{last}"})


@pytest.mark.parametrize("size", [0, 1, 1000, MIB - 1, MIB, MIB + 1, 2 * MIB, SIZE])
@pytest.mark.distribution
def test_put_get_and_ranged_get(cluster, size):
    data = sample(size)
    archives = cluster.put(PATH, data)
    assert [archive.index for archive in archives] == list(range(12))
    assert cluster.request("GET", PATH) == (200, data)
    for first, last in [(0, 0), (size - 1, size - 1), (size // 3, size), (MIB - 2, MIB + 2)]:
        status, body = get_range(cluster, max(first, 0), max(last, 0))
        if max(first, 0) < size:
            assert (status, body) == (206, data[first : last + 1])
        else:
            assert status == 416
    assert cluster.request("GET", PATH, headers={"Range": "bytes=-7"})[1] == data[-7:]


def test_put_of_unknown_length(cluster):
    data = sample(SIZE)
    cluster.put(PATH, (data[start : start + 99_999] for start in range(0, SIZE, 99_999)))
    assert cluster.request("GET", PATH) == (200, data)


def test_a_tail_may_use_another_construction_than_the_segments(cluster):
    for tail in (100, 100_000, 3 * MIB):  # rs, compact and cover
        data = sample(4 * MIB + tail)
        for archive in cluster.put(f"cover/{tail}", data)[:3]:
            archive.lose()
        assert cluster.request("GET", f"cover/{tail}") == (200, data)


@pytest.mark.parametrize("lost", [(0, 1, 2, 3), (2, 5, 7, 10), (8, 9, 10, 11)])
@pytest.mark.parametrize("path", [PATH, "mesh/object"])
@pytest.mark.distribution
def test_get_with_m_archives_gone(cluster, path, lost):
    data = sample(SIZE)
    archives = cluster.put(path, data)
    for index in lost:
        archives[index].lose()
    assert cluster.request("GET", path) == (200, data)
    assert get_range(cluster, MIB - 5, 3 * MIB + 5, path) == (206, data[MIB - 5 : 3 * MIB + 6])

    archives[4].lose()
    assert cluster.request("GET", path)[0] == 503


@pytest.mark.distribution
def test_the_stock_reconstructor_rebuilds_two_archives(cluster):
    archives = cluster.put(PATH, sample(SIZE))
    archives[1].lose()
    archives[9].lose()
    run = cluster.reconstruct(STOCK)
    assert all(archive.is_intact() for archive in archives), run.log


@pytest.mark.distribution
def test_the_auditor_quarantines_a_flipped_bit(cluster):
    archives = cluster.put(PATH, sample(SIZE))
    archives[2].flip(200_000)
    archives[7].flip(-1)
    run = cluster.audit()

    assert cluster.quarantined() == {archives[2].path.name, archives[7].path.name}
    assert sum(archive.is_intact() for archive in archives) == 10
    assert "Invalid EC metadata" in run.log  # the driver saw it, before the archive's MD5 could


def test_a_ranged_get_over_a_flipped_bit_never_gives_wrong_bytes(cluster):
    data = sample(SIZE)
    archives = cluster.put(PATH, data)
    for archive in archives[8:]:
        archive.lose()  # so that the proxy cannot avoid the damaged archive
    archives[0].flip(200_000)  # in the second segment, where no object server checks

    for first in (MIB, 5):
        try:
            status, body = get_range(cluster, first, 2 * MIB - 1)
        except http.client.IncompleteRead as cut:
            assert cut.partial == data[first : first + len(cut.partial)]
            assert len(cut.partial) < MIB
        else:
            assert status >= 500, body == data[first : 2 * MIB]
        if first == MIB:
            assert any("Error decoding fragments" in line for line in cluster.syslog.take())
            assert get_range(cluster, 2 * MIB, SIZE) == (206, data[2 * MIB :])
