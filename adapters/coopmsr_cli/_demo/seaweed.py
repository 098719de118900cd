"""A throwaway SeaweedFS on loopback, for the demo, the tests and the benchmarks."""

import ctypes
import http.client
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from coopmsr_cli._demo.programs import find_program
from coopmsr_cli._exit import Failure

_START_SECONDS = 90
_PR_SET_PDEATHSIG = 1
_PORT_FLAGS = (
    "s3.port",
    "s3.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
)
# Not every version has these, and a server refuses to start with a flag that it does not know.
_EXTRA_PORT_FLAGS = ("s3.port.iceberg", "s3.port.lance")


@dataclass(frozen=True)
class Server:
    endpoint: str
    environment: dict[str, str]
    """The variables that make boto3 use this server's keys and look nowhere else."""
    directory: Path


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for listener in sockets:
            listener.bind(("127.0.0.1", 0))
        return [listener.getsockname()[1] for listener in sockets]


@contextmanager
def seaweedfs(cores: int | None = None) -> Iterator[Server]:
    """Run a server until the block ends, then remove it and all that it stored."""
    limits = {"GOMAXPROCS": str(cores)} if cores else {}
    program = find_program("weed")
    environment = {
        "AWS_ACCESS_KEY_ID": secrets.token_hex(10),
        "AWS_SECRET_ACCESS_KEY": secrets.token_hex(20),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "*",
    }
    for _ in range(3):  # Another program can take a free port before the server binds it.
        with ExitStack() as stack:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coopmsr-")))
            ports = free_ports(len(_PORT_FLAGS))
            stack.callback(_remove_sockets, ports)
            log = stack.enter_context((directory / "log").open("wb"))
            process = subprocess.Popen(
                _command(program, ports),
                cwd=directory,
                env={**environment, **limits, "HOME": str(directory), "TMPDIR": str(directory)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=_die_with_parent,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)  # SIGTERM takes 15 s, to save data that nobody wants.
            port = dict(zip(_PORT_FLAGS, ports, strict=True))
            # Once it has a volume, version 4.18 fails writes until it is 15 s old. It also holds
            # back a second volume for that long, so asking for two waits exactly long enough.
            probes = [(port["s3.port"], "/healthz"), (port["master.port"], "/vol/grow?count=2")]
            if all(_wait_until_ok(process, *probe) for probe in probes):
                yield Server(f"http://127.0.0.1:{port['s3.port']}", environment, directory)
                return
            last_words = (directory / "log").read_text(errors="replace").splitlines()[-3:]
    raise Failure("SeaweedFS did not start. Its log ends: " + " ".join(last_words))


def _command(program: str, ports: list[int]) -> list[str]:
    usage = subprocess.run([program, "server", "-h"], capture_output=True, text=True)
    known = re.findall(r"^\s*-+([\w.]+)", usage.stdout + usage.stderr, re.MULTILINE)
    return [
        program,
        "server",
        "-dir=.",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-master.volumeSizeLimitMB=1024",
        "-volume.max=200",
        "-volume.preStopSeconds=0",
        "-filer.localSocket=filer.sock",
        "-s3",
        "-s3.localSocket=s3.sock",
        *(f"-{flag}=0" for flag in _EXTRA_PORT_FLAGS if flag in known),
        *(f"-{flag}={port}" for flag, port in zip(_PORT_FLAGS, ports, strict=True)),
    ]


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _remove_sockets(ports: list[int]) -> None:
    # No flag moves these out of /tmp.
    for port in ports:
        for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
            path.unlink(missing_ok=True)


def _wait_until_ok(process: subprocess.Popen[bytes], port: int, path: str) -> bool:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        try:
            connection.request("GET", path)
            if connection.getresponse().status == http.client.OK:
                return True
        except (OSError, http.client.HTTPException):
            pass
        finally:
            connection.close()
        time.sleep(0.1)
    return False
