"""Real S3 servers, on loopback."""

import os
import secrets
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from coopmsr_cli._demo.programs import find_program
from coopmsr_cli._demo.seaweed import Server, _die_with_parent, free_ports, seaweedfs

_GARAGE = """
metadata_dir = "meta"
data_dir = "data"
replication_factor = 1
compression_level = "none"
rpc_bind_addr = "127.0.0.1:{rpc}"
rpc_public_addr = "127.0.0.1:{rpc}"
rpc_secret = "{secret}"

[s3_api]
s3_region = "us-east-1"
api_bind_addr = "127.0.0.1:{port}"
"""


@contextmanager
def by_name(name):
    """With keys and a directory of its own."""
    if name == "seaweedfs":
        with seaweedfs(cores=1) as server:  # On one core it spends less on waking threads.
            yield server
        return
    keys = f"GK{secrets.token_hex(12)}", secrets.token_hex(32)  # The one form that Garage takes.
    environment = dict(zip(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), keys, strict=True))
    start = {"garage": garage, "minio": minio}[name]
    with tempfile.TemporaryDirectory(prefix="coopmsr-") as top, start(Path(top), keys) as endpoint:
        yield Server(endpoint, environment, Path(top))


@contextmanager
def rclone(directory, keys):
    (port,) = free_ports(1)
    options = [f"--addr=127.0.0.1:{port}", f"--auth-key={','.join(keys)}", f"--config={os.devnull}"]
    with _serving([find_program("rclone"), "serve", "s3", ".", *options], directory, port):
        yield _url(port)


@contextmanager
def minio(directory, keys):
    with minio_on_folders(directory, keys, 1, parity=0) as (url, _):
        yield url


@contextmanager
def minio_on_folders(directory, keys, count, parity):
    """Gives its address and its process id."""
    port, console = free_ports(2)
    addresses = [f"--address=127.0.0.1:{port}", f"--console-address=127.0.0.1:{console}"]
    settings = {
        "MINIO_ROOT_USER": keys[0],
        "MINIO_ROOT_PASSWORD": keys[1],
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "MINIO_CALLHOME_ENABLE": "off",
    }
    if parity:  # Unless it is told that this is a test, it refuses folders on the root disk.
        settings |= {"MINIO_CI_CD": "1", "MINIO_STORAGE_CLASS_STANDARD": f"EC:{parity}"}
    folders = f"disk{{1...{count}}}" if count > 1 else "data"
    command = [find_program("minio"), "server", *addresses, folders]
    with _serving(command, directory, port, settings) as process:
        yield _url(port), process.pid


@contextmanager
def garage(directory, keys):
    port, rpc = free_ports(2)
    config = _GARAGE.format(port=port, rpc=rpc, secret=secrets.token_hex(32))
    (directory / "garage.toml").write_text(config)
    program = [find_program("garage"), "--config=garage.toml"]

    def run(*arguments):
        command = [*program, *arguments]
        done = subprocess.run(command, cwd=directory, env={}, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with _serving([*program, "server"], directory, port):
        run("layout", "assign", "--zone=here", "--capacity=1G", run("node", "id", "-q")[:16])
        run("layout", "apply", "--version=1")
        run("key", "import", "--yes", *keys)
        run("key", "allow", "--create-bucket", keys[0])
        yield _url(port)


@contextmanager
def _serving(command, directory, port, settings=()):
    environment = {"HOME": str(directory), **dict(settings)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    options = {"cwd": directory, "env": environment, "preexec_fn": _die_with_parent, **quiet}
    with subprocess.Popen(command, **options) as process:
        try:
            deadline = time.monotonic() + 60
            while not _listens(port):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


def _url(port):
    return f"http://127.0.0.1:{port}"


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
