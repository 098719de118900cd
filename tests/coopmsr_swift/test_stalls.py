"""A disk that stalls is waited for briefly, and then remembered."""

import time

import pytest

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import OURS, POLICY, lose
from tests.coopmsr_swift.replication_link import CONTINUE_SIZE, GOOD_START, Fault

pytestmark = pytest.mark.distribution

MIB = 1 << 20
HANG = Fault(after=0, hang=True)
HANG_IN_THE_BODY = Fault(upload_after=10_000, hang=True)  # felt only once the sockets are full
HANG_AT_THE_COMMIT = Fault(after=CONTINUE_SIZE, hang=True)
# Waiting out either long timeout even once would outlast the limit on a pass. A process starts
# with a tenth of `conn_timeout` to spare.
TIMEOUTS = {"conn_timeout": 15, "node_timeout": 1000, "http_timeout": 1000}


@pytest.fixture
def stored(cluster):
    return cluster.put_in_one_partition(POLICY, [sample(2 * MIB)] * 4)


def inject(cluster, method, archives, fault):
    """Return a function that counts the requests which met the fault."""
    devices = {archive.device for archive in archives}
    cluster.link.fault = lambda each: each.method == method and each.device in devices and fault()
    return lambda: sum(each.device in devices for each in cluster.link.of(method))


def rebuilt(stored, index):
    return sum(archives[index].is_intact() for archives in stored)


@pytest.mark.parametrize(
    ("method", "helpers"), [("HEAD", [9]), ("GET", [9]), ("GET", [3, 8])], ids=str
)
def test_helpers_that_never_answer(cluster, stored, method, helpers):
    met = inject(cluster, method, [stored[0][index] for index in helpers], lambda: HANG)
    run = cluster.reconstruct(OURS, lose(stored[0], 0), **TIMEOUTS)
    assert rebuilt(stored, 0) == 4, run.log
    assert run.counters["coopmsr.archives.ranged"] >= 1
    if len(helpers) == 1:
        assert met() == (4 if method == "HEAD" else 1)
        assert run.counters["coopmsr.archives.ranged"] == 4


@pytest.mark.parametrize(
    "fault", [Fault(after=GOOD_START, hang=True), Fault(pause=1)], ids=["stalls", "crawls"]
)
def test_a_helper_that_falls_behind_in_mid_stream_does_so_once(cluster, fault):
    stored = cluster.put_in_one_partition(POLICY, [sample(48 * MIB), sample(48 * MIB)])
    met = inject(cluster, "GET", [stored[0][9]], lambda: fault)
    run = cluster.reconstruct(OURS, lose(stored[0], 0), **TIMEOUTS)
    assert (rebuilt(stored, 0), met()) == (2, 1), run.log
    assert "frag#9: it is too far behind" in run.log


def test_a_slow_start_of_the_others_does_not_excuse_a_crawl(cluster):
    (archives,) = cluster.put_in_one_partition(POLICY, [sample(96 * MIB)])

    def fault(exchange):
        if exchange.method == "GET" and len(cluster.link.of("GET")) <= 11:
            time.sleep(3)
            return exchange.device == archives[9].device and Fault(pause=1)

    cluster.link.fault = fault
    run = cluster.reconstruct(OURS, lose(archives, 0), **TIMEOUTS)
    assert archives[0].is_intact(), run.log
    assert "frag#9: it is too far behind" in run.log


def test_a_handoff_that_hangs_while_too_few_helpers_are_found(cluster, stored):
    for index in (3, 4, 6, 8):
        stored[0][index].path.unlink()
    primaries = {archive.device for archive in stored[0]}
    cluster.link.fault = lambda each: each.device not in primaries and HANG
    run = cluster.reconstruct(OURS, lose(stored[0], 0), **TIMEOUTS)
    assert (rebuilt(stored, 0), run.counters["coopmsr.archives.failed"]) == (3, 1), run.log


def test_a_hung_helper_is_not_relied_on_while_others_are_merely_slow(cluster, stored):
    hung, *slow = (stored[0][index].device for index in (9, 3, 4))

    def fault(exchange):
        if exchange.method == "HEAD" and exchange.device in slow:
            time.sleep(5)
        return (exchange.method, exchange.device) == ("GET", hung) and HANG

    cluster.link.fault = fault
    run = cluster.reconstruct(OURS, lose(stored[0], 0, 2)[:1], **TIMEOUTS)
    assert rebuilt(stored, 0) == 4, run.log


def test_a_twin_that_crawls(cluster):
    stored = cluster.put_in_one_partition("duplicated", [sample(8 * MIB)] * 2)
    met = inject(cluster, "GET", [stored[0][1]], lambda: Fault(pause=1))
    stored[0][0].lose()
    run = cluster.reconstruct(OURS, [each.device for each in stored[0][2:]], **TIMEOUTS)
    assert (rebuilt(stored, 0), met()) == (2, 1), run.log
    assert "frag#0: it is too far behind" in run.log


def test_every_disk_that_a_copy_reads_hangs(cluster):
    stored = cluster.put_in_one_partition("duplicated", [sample(2 * MIB)] * 2)
    cluster.link.fault = lambda each: each in cluster.link.of("GET")[:2] and HANG
    stored[0][0].lose()
    timeouts = TIMEOUTS | {"conn_timeout": 2}
    run = cluster.reconstruct(OURS, [each.device for each in stored[0][2:]], **timeouts)
    assert rebuilt(stored, 0) == 2, run.log
    assert run.counters["coopmsr.helpers.dropped"] >= 2


def test_a_busy_helper_is_asked_only_once_for_each_further_object(cluster, stored):
    met = inject(cluster, "HEAD", [stored[0][9]], lambda: Fault(status=529))
    run = cluster.reconstruct(OURS, lose(stored[0], 0))
    assert (rebuilt(stored, 0), met()) == (4, 5 + 3), run.log


def test_a_late_helper_is_waited_for_if_k_needs_it(cluster, stored):
    archives = stored[0]
    (partner,) = lose(archives, 0)
    late, *gone = (archives[index] for index in (9, 3, 4, 8))

    def fault(exchange):
        if exchange.method == "GET" and exchange.device == late.device:
            time.sleep(1 if len(cluster.link.of("PUT")) == 1 else 0)
        elif exchange.method == "GET" and exchange.device in {each.device for each in gone}:
            return Fault(status=403)

    cluster.link.fault = fault
    run = cluster.reconstruct(OURS, [partner], conn_timeout=0.5)
    assert rebuilt(stored, 0) == 4, run.log


@pytest.mark.parametrize(
    ("fault", "size"),
    [(HANG, MIB), (HANG_IN_THE_BODY, 64 * MIB), (HANG_AT_THE_COMMIT, MIB)],
    ids=["before the body", "in the body", "at the commit"],
)
def test_a_second_target_that_stalls(cluster, fault, size):
    stored = cluster.put_in_one_partition(POLICY, [sample(size)] * 2)
    met = inject(cluster, "PUT", [stored[0][3]], lambda: fault)
    run = cluster.reconstruct(OURS, lose(stored[0], 1, 3)[:1], **TIMEOUTS)
    assert (rebuilt(stored, 1), met()) == (2, 1), run.log
    assert run.counters["coopmsr.archives.ranged"] == 2
    assert run.counters["coopmsr.archives.failed"] == (0 if fault.after else 1)


@pytest.mark.parametrize("fault", [HANG_IN_THE_BODY, HANG_AT_THE_COMMIT], ids=["body", "commit"])
def test_a_second_target_gets_no_more_time_once_the_first_has_failed(cluster, fault):
    (archives,) = cluster.put_in_one_partition(POLICY, [sample(64 * MIB)])
    faults = {archives[1].device: Fault(upload_after=10_000), archives[3].device: fault}
    cluster.link.fault = lambda each: each.method == "PUT" and faults[each.device]
    run = cluster.reconstruct(OURS, lose(archives, 1, 3)[:1], **TIMEOUTS)
    assert run.counters["coopmsr.archives.ranged"] == 0
    assert run.counters["coopmsr.archives.failed"] == (1 if fault.after else 2)


def test_a_target_that_stalls_ends_its_session_as_with_stock(cluster, stored):
    met = inject(cluster, "PUT", [stored[0][0]], lambda: HANG_AT_THE_COMMIT)

    run = cluster.reconstruct(OURS, lose(stored[0], 0), http_timeout=2)
    assert "stalled on the PUT" in run.log
    assert (met(), len(cluster.link.of("GET"))) == (1, 11)
