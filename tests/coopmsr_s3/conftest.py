import os
import socket
import subprocess
import time
from contextlib import ExitStack

import pytest

from coopmsr_cli._demo.programs import find_program
from coopmsr_cli._demo.seaweed import free_ports, seaweedfs
from coopmsr_s3._catalog import copies
from coopmsr_s3._catalog.members import roster
from coopmsr_s3._stripes import reader
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import Site, keys_of

_SERVER = pytest.StashKey()


@pytest.fixture
def server(pytestconfig, monkeypatch, request):
    """One SeaweedFS for the whole run, whichever packages ask for it."""
    if _SERVER not in pytestconfig.stash:
        stack = ExitStack()
        pytestconfig.add_cleanup(stack.close)
        # Each worker has its own, and on one core it spends less on waking threads.
        pytestconfig.stash[_SERVER] = stack.enter_context(seaweedfs(cores=1))
    for name in list(os.environ):
        if name.startswith("AWS_") or name == "COOPMSR_CONFIG":
            monkeypatch.delenv(name)
    for name, value in pytestconfig.stash[_SERVER].environment.items():
        monkeypatch.setenv(name, value)
    if not request.node.get_closest_marker("slow_nodes"):
        # On a loaded machine a sound node can lag, and going round it would change the counts.
        for module in (copies, reader, roster):
            monkeypatch.setattr(module, "PATIENCE", 120)
    return pytestconfig.stash[_SERVER]


@pytest.fixture
def new_site(server):
    """Makes stores on SeaweedFS, each behind a proxy of its own."""
    with ExitStack() as stack:

        def make(**options):
            site = Site(server.endpoint, stack.enter_context(Proxy(server.endpoint)), **options)
            stack.callback(site.close)
            return site

        yield make


@pytest.fixture
def site(new_site):
    """4+3 compact in stripes of 64 KiB. Its groups are nodes 0 and 1, 2 and 3, and 4 to 6."""
    return new_site()


@pytest.fixture
def rclone_site(server, tmp_path):
    (port,) = free_ports(1)
    keys = ",".join(keys_of(server))
    (directory := tmp_path / "rclone").mkdir()
    options = [f"--addr=127.0.0.1:{port}", f"--auth-key={keys}", f"--config={os.devnull}"]
    command = [find_program("rclone"), "serve", "s3", directory, *options]
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        deadline = time.monotonic() + 60
        while not _listens(port):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        site = Site(f"http://127.0.0.1:{port}")
        stack.callback(site.close)
        yield site


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
