import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from coopmsr_s3._catalog import commits, copies
from coopmsr_s3._catalog.members import attendance, roster
from coopmsr_s3._node.folder import bucket
from coopmsr_s3._places import lease
from coopmsr_s3._stripes import reader
from tests.coopmsr_s3 import servers
from tests.coopmsr_s3.proxy import Proxy
from tests.coopmsr_s3.site import FolderSite, S3Site, keys_of

_SERVERS = pytest.StashKey()
_MEMORY = "/dev/shm"


def pytest_collection_finish(session):
    is_needed = any(item.get_closest_marker("s3") for item in session.items)
    if is_needed and not session.config.option.collectonly:
        _start_server(session.config)  # It takes 15 s, in which other tests can run.


def _start_server(config, name="seaweedfs"):
    started = config.stash.setdefault(_SERVERS, {})
    if name not in started:
        stack, thread = ExitStack(), ThreadPoolExecutor(1)  # The server would die with its thread.
        config.add_cleanup(lambda: thread.submit(stack.close).result())
        started[name] = thread.submit(stack.enter_context, servers.by_name(name))
    return started[name]


@pytest.fixture
def surroundings(monkeypatch, request):
    """None of the user's settings, and readers that wait."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name == "COOPMSR_CONFIG":
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("no_proxy", "*")
    if not request.node.get_closest_marker("slow_nodes"):
        # On a loaded machine a sound node can lag, and going round it would change the counts.
        for module in (attendance, copies, reader, roster):
            monkeypatch.setattr(module, "PATIENCE", 120)
    # A renewal would change the counts, and a rebalance waits for as long as a lease lasts.
    pools = request.node.get_closest_marker("pools")
    monkeypatch.setattr(lease, "LAYOUT_SECONDS", (*pools.args, 0.02)[0] if pools else 3600)
    if not request.node.get_closest_marker("leases"):
        monkeypatch.setattr(commits, "LEASE_SECONDS", 0)  # gc would wait for each failed write.


@pytest.fixture
def server(pytestconfig, monkeypatch, request, surroundings):
    """SeaweedFS, unless the test's mark names another. Each runs to the end, for all packages."""
    mark = request.node.get_closest_marker("s3")
    running = _start_server(pytestconfig, *(mark.args if mark else ())).result()
    for name, value in running.environment.items():
        monkeypatch.setenv(name, value)
    return running


@pytest.fixture
def new_site(request, monkeypatch, surroundings):
    """Makes stores of folders. For a test marked `s3` they are on its `server`, each behind a
    proxy of its own.
    """
    server = request.getfixturevalue("server") if request.node.get_closest_marker("s3") else None
    monkeypatch.setattr(bucket, "devices_of", lambda folder: frozenset([folder]))
    with ExitStack() as stack:

        def make(**options):
            if server:
                proxy = stack.enter_context(Proxy(server.endpoint))
                return stack.enter_context(closing(S3Site(server.endpoint, proxy, **options)))
            root = stack.enter_context(quick_folder())
            return stack.enter_context(closing(FolderSite(root, **options)))

        yield make


@pytest.fixture
def site(new_site):
    """4+3 compact in stripes of 64 KiB. Its groups are nodes 0 and 1, 2 and 3, and 4 to 6."""
    return new_site()


@pytest.fixture
def rclone_site(server, tmp_path):
    (directory := tmp_path / "rclone").mkdir()
    with servers.rclone(directory, keys_of(server)) as endpoint, closing(S3Site(endpoint)) as site:
        yield site


def quick_folder():
    """In memory if there is room, where a sync costs nothing."""
    has_room = os.path.isdir(_MEMORY) and shutil.disk_usage(_MEMORY).free > 4 << 30
    return tempfile.TemporaryDirectory(prefix="coopmsr-", dir=_MEMORY if has_room else None)
