"""Several processes behind one port."""

import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import coopmsr_gateway
from tests.coopmsr_gateway.gateway import forker, read_answer, run_serve
from tests.coopmsr_s3.site import content

PUTS = "coopmsr_requests_total PutObject 200"
LARGE = content(3 << 20)


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def workers_of(gateway):
    return psutil.Process(gateway.process.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Client:
    """One connection, and the worker that has it."""

    def __init__(self, gateway, stack):
        self._gateway = gateway
        self.socket = stack.enter_context(gateway.open_socket())
        self._file = stack.enter_context(self.socket.makefile("rb"))
        assert self.ask("GET", "/_health").status == 200
        (self.worker,) = filter(self._is_with, workers_of(gateway))

    def _is_with(self, worker):
        with suppress(psutil.Error):
            return self.socket.getsockname() in {tuple(c.raddr) for c in worker.net_connections()}

    def begin(self, method, target, body=b""):
        length = {"Content-Length": str(len(body))}
        self.socket.sendall(self._gateway.head_of(method, target, body, length))

    def finish(self, body=b""):
        self.socket.sendall(body)
        return read_answer(self._file)

    def ask(self, method, target, body=b""):
        self.begin(method, target, body)
        return self.finish(body)

    def metrics(self):
        families = text_string_to_metric_families(self.ask("GET", "/_metrics").body.decode())
        samples = [sample for family in families for sample in family.samples]
        return {" ".join([s.name, *s.labels.values()]): s.value for s in samples}


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda gateway, count: [Client(gateway, stack) for _ in range(count)]


@pytest.mark.parametrize("tls", [False, True], ids=["http", "tls"])
def test_clients_are_spread_evenly_and_counted_together(new_gateway, connect, tls):
    gateway = new_gateway("--workers=3", tls=tls)
    clients = connect(gateway, 6)
    assert sorted(c.worker.pid for c in clients) == sorted(2 * [w.pid for w in workers_of(gateway)])
    for number, client in enumerate(clients):
        assert client.ask("PUT", "/bucket/a", b"%d" % number).status == 200
        assert clients[number - 1].ask("GET", "/bucket/a").body == b"%d" % number
    gateway.wait_for_log(" GetObject 200 in=0 out=1 ", 6)
    metrics = clients[0].metrics()
    assert metrics[PUTS] == metrics["coopmsr_received_bytes_total"] == 6
    assert metrics["coopmsr_request_seconds_count GetObject"] == 6
    assert metrics["coopmsr_request_seconds_bucket +Inf GetObject"] == 6
    assert metrics["process_open_fds"] > max(w.num_fds() for w in workers_of(gateway))
    gateway.put("large", LARGE)
    assert gateway.get("large") == LARGE


def test_small_requests_need_no_supervisor_and_know_of_a_deleted_bucket(new_gateway, connect):
    gateway = new_gateway("--workers=2", constants={"_api.catalog._TRUSTED_SECONDS": 600})
    one, other = connect(gateway, 2)
    os.kill(gateway.process.pid, signal.SIGSTOP)
    assert one.ask("PUT", "/bucket/a", b"text").status == 200
    assert other.ask("GET", "/bucket/a").body == b"text"
    for target in ("/bucket/a", "/bucket"):
        assert other.ask("DELETE", target).status == 204
    assert one.ask("PUT", "/bucket/a").code == "NoSuchBucket"


def test_the_limit_on_connections_is_for_the_whole(new_gateway, connect):
    limits = {"_listener.MOST_CONNECTIONS": 3, "_listener._MOST_REFUSALS": 1}
    gateway = new_gateway("--workers=2", constants=limits | {"_connection._PARTING_SECONDS": 120})
    clients = connect(gateway, 3)
    with gateway.open_socket() as refused, refused.makefile("rb") as file:
        assert read_answer(file).code == "SlowDown"
        with gateway.open_socket() as closed:
            assert closed.recv(1) == b""
    assert clients[0].metrics()["coopmsr_refused_connections_total"] == 2

    def is_served():
        with suppress(OSError):
            return gateway.send("GET", "/_health").status == 200

    clients[0].socket.shutdown(socket.SHUT_RDWR)
    until(is_served)


def test_a_worker_that_dies_frees_its_memory_keeps_its_counts_and_is_replaced(new_gateway, connect):
    gateway = new_gateway("--workers=2", "--memory=4MiB")
    holder, waiter, queued, watcher = connect(gateway, 4)
    assert holder.worker == queued.worker != waiter.worker == watcher.worker
    holder.ask("PUT", "/bucket/small")
    holder.begin("PUT", "/bucket/held", LARGE)
    reserved = until(lambda: watcher.metrics()["coopmsr_reserved_bytes"])
    queued.begin("PUT", "/bucket/queued", LARGE)
    waiter.begin("PUT", "/bucket/awaited", LARGE)
    until(lambda: watcher.metrics()["coopmsr_active_requests"] == 4)
    before = watcher.metrics()
    assert before["coopmsr_reserved_bytes"] == reserved

    holder.worker.kill()
    assert waiter.finish(LARGE).status == 200
    gateway.wait_for_log(f"worker {holder.worker.pid} was ended by signal 9")
    until(lambda: watcher.metrics()["coopmsr_reserved_bytes"] == 0)
    heir = until(lambda: [c for c in connect(gateway, 1) if c.worker != waiter.worker])[0]
    assert heir.ask("PUT", "/bucket/small").status == 200
    after = heir.metrics()
    assert (after[PUTS], after["coopmsr_active_requests"]) == (3, 1)
    assert all(after[name] >= before[name] for name in before if "_total" in name)
    assert (gateway.get("awaited"), heir.ask("GET", "/bucket/held").code) == (LARGE, "NoSuchKey")


def test_a_wait_for_another_workers_memory_ends(new_gateway, connect):
    gateway = new_gateway("--workers=2", "--memory=4MiB", constants={"_admission.MOST_WAIT": 0.05})
    holder, waiter = connect(gateway, 2)
    holder.begin("PUT", "/bucket/a", LARGE)
    until(lambda: waiter.metrics()["coopmsr_reserved_bytes"])
    waiter.begin("PUT", "/bucket/b", LARGE)
    assert waiter.finish().code == "SlowDown"
    assert holder.finish(LARGE).status == 200
    until(lambda: holder.metrics()["coopmsr_reserved_bytes"] == 0)


def test_a_worker_that_cannot_start_is_tried_ever_less_often(new_gateway, connect, tmp_path):
    gateway = new_gateway("--workers=2")
    (tmp_path / "store.toml").rename(tmp_path / "away.toml")
    for worker in workers_of(gateway):
        worker.kill()
    gateway.wait_for_log("Another starts in 0.4 s")
    assert "could not start" in gateway.log and "store.toml" in gateway.log
    with gateway.open_socket() as early, early.makefile("rb") as file:
        early.sendall(gateway.head_of("GET", "/bucket"))
        (tmp_path / "away.toml").rename(tmp_path / "store.toml")
        assert read_answer(file).status == 200


@pytest.mark.parametrize("is_ctrl_c", [False, True], ids=["SIGTERM", "Ctrl-C"])
def test_a_running_upload_outlasts_the_signal_to_stop(new_gateway, connect, site, is_ctrl_c):
    gateway = new_gateway("--workers=2")
    uploader, idler = connect(gateway, 2)
    uploader.begin("PUT", "/bucket/a", LARGE)
    until(lambda: idler.metrics()["coopmsr_reserved_bytes"])
    gateway.process.terminate(signal.SIGINT if is_ctrl_c else signal.SIGTERM)
    for worker in (uploader.worker, idler.worker) if is_ctrl_c else ():
        with suppress(psutil.NoSuchProcess):
            worker.send_signal(signal.SIGINT)
    until(lambda: has_ended(idler.worker))
    with pytest.raises(ConnectionRefusedError):
        gateway.open_socket()
    assert uploader.finish(LARGE).status == 200
    assert (gateway.process.wait(60), site.get("bucket/a")) == (0, LARGE)
    assert has_ended(uploader.worker) and "Warning" not in gateway.log


def test_a_request_that_starts_as_its_worker_leaves_is_finished(new_gateway, connect):
    gateway = new_gateway("--workers=2")
    first, watcher, second, _, third = connect(gateway, 5)
    first.begin("PUT", "/bucket/a", LARGE)
    one = until(lambda: watcher.metrics()["coopmsr_reserved_bytes"])
    first.worker.terminate()
    until(lambda: third.ask("GET", "/_health").headers.get("Connection") == "close")
    second.begin("PUT", "/bucket/b", LARGE)
    until(lambda: watcher.metrics()["coopmsr_reserved_bytes"] > one)
    assert first.finish(LARGE).status == 200
    gateway.wait_for_log("/bucket/a")
    assert second.finish(LARGE).status == 200


def test_a_stopped_worker_gets_no_clients(new_gateway, connect):
    gateway = new_gateway("--workers=2")
    stopped, running = workers_of(gateway)
    stopped.suspend()
    until(lambda: stopped.status() == psutil.STATUS_STOPPED)
    try:
        assert {client.worker for client in connect(gateway, 3)} == {running}
    finally:
        stopped.resume()


def test_workers_end_with_a_supervisor_that_is_killed(new_gateway):
    gateway = new_gateway("--workers=3")
    workers = workers_of(gateway)
    gateway.process.kill()
    until(lambda: all(map(has_ended, workers)))


def test_a_bad_port_or_config_fails_once(new_gateway, site, tmp_path):
    def serve(address):
        config = tmp_path / "store.toml"
        result = run_serve("--workers=3", f"--listen={address}", "--config", config)
        assert not result.stdout and result.stderr.count(b"\n") == 1
        return result.returncode, result.stderr.decode()

    status, complaint = serve(new_gateway().host)
    assert status == 1 and "Address already in use" in complaint
    site.code |= {"k": 2, "m": 3}
    site.save_config(tmp_path / "store.toml")
    assert serve("0")[0] == 2


def test_a_process_with_threads_is_not_forked():
    options = {"access_key": "a", "secret_key": "b", "memory": 1, "workers": 2}
    with ThreadPoolExecutor() as threads, pytest.raises(ValueError, match="other threads"):
        threads.submit(coopmsr_gateway.serve, "", "127.0.0.1", 0, **options).result()


CHANGES_OF_MEMORY = """
import os, signal
from coopmsr_gateway._admission import Ledger
from coopmsr_gateway._metrics import Metrics
from coopmsr_gateway._workers.supervisor import Supervisor

def work(lender, is_first):
    answers = [lender.take(4, 60), lender.take(4, 60), lender.try_change(4, 7)]
    answers += [lender.try_change(4, 1), lender.try_change(4, 9), lender.take(1, 0.01)]
    print(*answers, ledger.used, flush=True)
    os.kill(os.getppid(), signal.SIGTERM)
    signal.pause()

ledger = Ledger(10)
Supervisor([], 1, work, ledger, Metrics(2, int)).run(print)
"""


def test_a_worker_changes_what_it_holds_through_the_supervisor():
    result = forker().run(CHANGES_OF_MEMORY, [])
    assert (result.stdout, result.stderr) == (b"True True False True True False 10\n", b"")


A_THREAD_OUTLIVES_ITS_WORKER = """
import ctypes, os, signal, threading
from coopmsr_gateway._admission import Ledger
from coopmsr_gateway._metrics import Metrics
from coopmsr_gateway._workers.link import Say
from coopmsr_gateway._workers.supervisor import Supervisor

told, tell = os.pipe()

def work(lender, is_first):
    lender.send(Say.READY)
    print(lender.take(10, 30), flush=True)
    if is_first:
        os.read(told, 1)  # One that ends before the gateway serves is not replaced.
        ctypes.CDLL(None).pthread_exit(None)  # The link's thread stays, as one on a disk would.
    os.kill(os.getppid(), signal.SIGTERM)
    signal.pause()

Supervisor([], 1, work, Ledger(10), Metrics(2, int)).run(lambda: os.write(tell, b"!"))
"""


def test_a_worker_is_replaced_while_a_thread_of_it_is_stuck():
    result = forker().run(A_THREAD_OUTLIVES_ITS_WORKER, [])
    assert result.stdout == b"True\nTrue\n" and b"Another starts" in result.stderr
