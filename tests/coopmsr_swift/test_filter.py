"""The filter in a real object server, beside one without it."""

import json

import pytest

from coopmsr_swift._pattern import HEADER
from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import POLICY

PATH = f"{POLICY}/object"
PATTERN = "0/100000/3:5+10,90+4000*2;390000/9/1:0+9"
RANGES = [
    *(
        (base + at, size)
        for base in (0, 100_000, 200_000)
        for at, size in [(5, 10), (105, 4000), (4195, 4000)]
    ),
    (390_000, 9),
]


@pytest.fixture
def archive(cluster):
    return cluster.put(PATH, sample(3 << 20))[3]


def selected(archive):
    return b"".join(archive.content[at : at + size] for at, size in RANGES)


def ask(cluster, archive, method="GET", headers=None, **options):
    with cluster.connect(archive, method, headers, **options) as response:
        unvarying = {k: v for k, v in response.getheaders() if k != "Date"}
        return response.status, unvarying, response.read()


@pytest.mark.distribution
def test_a_pattern_gets_its_bytes_and_the_archives_own_headers(cluster, archive):
    status, headers, body = ask(cluster, archive, headers={HEADER: PATTERN, "Range": "bytes=1-2"})
    assert (status, body) == (200, selected(archive))
    _, usual, _ = ask(cluster, archive)
    assert headers == usual | {HEADER: "yes", "Content-Length": str(len(body))}
    assert archive.is_intact()


def test_other_requests_pass_untouched(cluster, archive):
    for request in [
        ("GET", {}),
        ("GET", {"Range": "bytes=5-99"}),
        ("HEAD", {}),
        ("OPTIONS", {HEADER: "nonsense"}),
        ("POST", {HEADER: "nonsense"}),
    ]:
        assert ask(cluster, archive, *request) == ask(
            cluster, archive, *request, server="unfiltered"
        )


@pytest.mark.distribution
def test_it_serves_nothing_that_the_same_get_could_not(cluster, archive):
    def both(headers, **options):
        answer = ask(cluster, archive, headers=headers | {HEADER: PATTERN}, **options)
        assert answer == ask(cluster, archive, headers=headers, server="unfiltered", **options)
        return answer[0]

    assert both({}, name="another") == 404
    assert both({"If-Match": "another"}) == 412
    assert both({"If-None-Match": "*"}) == 304
    with archive.unmounted():
        assert both({}) == 507
    excluded = [{"timestamp": archive.path.name.split("#")[0], "exclude": [3]}]
    assert both({"X-Backend-Fragment-Preferences": json.dumps(excluded)}) == 404
    assert cluster.request("POST", PATH, None, {"X-Delete-At": "9000000000"})[0] == 202
    assert both({"X-Timestamp": "9000000001"}) == 404


def test_a_client_of_the_proxy_cannot_reach_it(cluster, archive):
    assert cluster.request("GET", PATH, headers={HEADER: PATTERN}) == (200, sample(3 << 20))


def test_a_bad_pattern_is_refused_by_its_fault(cluster, archive):
    for pattern, fault in {
        "": "is not start/stride/count",
        "0/10/1:": "is not gap+length",
        "0/10/1:-1+2": "is not gap+length",
        "0/10/1:0+\xb2": "is not gap+length",
        f"0/10/{'9' * 5000}:0+1": "is not start/stride/count",
        "0/10/0:0+1": "of 0",
        "0/10/1:0+0": "of 0",
        "0/10/2:5+6": "longer than its stride",
        "0/10/2:0+5;3/10/1:0+5": "begins before",
        "0/999999999999999/1:1+1*999999999999": "more than 8192 ranges",
        "0/2/190000:0+1": "one range in 256 bytes",
        "0/99999/1:" + ",".join(["1+1"] * 1900): "longer than 7000",
    }.items():
        status, _, body = ask(cluster, archive, headers={HEADER: pattern})
        assert (status, fault in body.decode()) == (400, True), (pattern[:50], body)
    for pattern in (
        f"0/{len(archive.content) + 1}/1:1+{len(archive.content)}",
        "0/999/99999999999:0+1",
    ):
        assert ask(cluster, archive, headers={HEADER: pattern})[0] == 416


# Swift's object server in a process that can hold up a read, or claim that splice works.
SCENE = """
import os, sys, threading, eventlet, eventlet.wsgi
from eventlet.green.http.client import HTTPConnection
from swift.common import utils
utils.SWIFT_CONF_FILE, devices, path, pattern, log_port = sys.argv[1:]
utils.validate_hash_conf()  # reads the salt of object paths, as a server does at its start
from swift.obj import diskfile, server
from coopmsr_swift._filter import filter_factory

conf = dict(devices=devices, mount_check="no", log_udp_host="127.0.0.1", log_udp_port=log_port)
app = server.ObjectController(conf)
{setting}
listener = eventlet.listen(("127.0.0.1", 0))
eventlet.spawn(eventlet.wsgi.server, listener, filter_factory(conf)(app))

def get(**headers):
    connection = HTTPConnection(*listener.getsockname())
    connection.request("GET", path, headers=headers | {{"X-Backend-Storage-Policy-Index": 2}})
    return connection.getresponse().read()

symbols = eventlet.spawn(get, Range="bytes=0-4", **{{"X-Backend-Coopmsr-Symbols": pattern}})
{meanwhile}
print(symbols.wait().hex())
"""


def play(cluster, archive, setting, meanwhile=""):
    path = f"/{archive.device}/{archive.partition.name}/account/{PATH}"
    arguments = cluster.directory / "swift.conf", cluster.devices, path, PATTERN
    code = SCENE.format(setting=setting, meanwhile=meanwhile)
    result = cluster.environment.run(code, *arguments, str(cluster.syslog.port))
    assert result.returncode == 0, result.stderr
    return bytes.fromhex(result.stdout)


@pytest.mark.distribution
def test_other_requests_are_served_while_the_disk_holds_up_a_read(cluster, archive):
    setting = """
started, served, pread = threading.Event(), threading.Event(), os.pread
os.pread = lambda *arguments: started.set() or (served.wait(30) and pread(*arguments))
"""
    meanwhile = """
while not started.is_set():
    eventlet.sleep(0.01)
assert get()
served.set()
"""
    assert play(cluster, archive, setting, meanwhile) == selected(archive)


@pytest.mark.distribution
def test_it_does_not_wait_for_swifts_thread_pool(cluster, archive):
    """As with `servers_per_port`, while a REPLICATE has the pool's only thread."""
    setting = """
from eventlet import tpool
app = server.ObjectController(conf | dict(servers_per_port="1"))
served = threading.Event()
replicate = eventlet.spawn(tpool.execute, served.wait, 30)
eventlet.sleep(0)
"""
    meanwhile = """
symbols.wait()
served.set()
assert replicate.wait()
"""
    assert play(cluster, archive, setting, meanwhile) == selected(archive)


def test_a_bad_sector_gets_the_archive_quarantined(cluster, archive):
    setting = "def pread(*arguments): raise OSError(5, 'bad sector')\nos.pread = pread"
    assert play(cluster, archive, setting) != selected(archive)
    assert cluster.quarantined() == {archive.path.name}


def test_splice_does_not_bypass_it(cluster, archive):
    setting = "diskfile.BaseDiskFileReader.can_zero_copy_send = lambda self: True"
    assert play(cluster, archive, setting) == selected(archive)


def test_in_the_wrong_place_it_says_so_and_passes_the_request_on(cluster, archive):
    setting = "inner = app; app = lambda *arguments: list(inner(*arguments))"
    assert play(cluster, archive, setting) == archive.content[:5]
    assert any("directly before object-server" in line for line in cluster.syslog.take())
