"""A real Swift cluster on loopback: one server of each kind, and a directory per device.

A second object server, without our filter, serves the same devices.
"""

import configparser
import contextlib
import getpass
import hashlib
import http.client
import itertools
import json
import os
import pickle
import random
import re
import shutil
import socket
import subprocess
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from tests.coopmsr_swift.environment import Environment
from tests.coopmsr_swift.replication_link import ReplicationLink
from tests.coopmsr_swift.udp_log import UDPLog
from tests.forking import Forker

EXAMPLE = Path(__file__).parents[2] / "config" / "swift.conf"
EXAMPLE_POLICY = "coop-8-4"
POLICY = "defaults"  # coop_msr at 8+4, in segments of Swift's default size
STOCK = "swift.obj.reconstructor"
OURS = "coopmsr_swift._reconstructor"
DEVICES = [f"d{number}" for number in range(14)]
_LISTINGS = "listings"  # the device of accounts and containers, which no test unmounts
_RECONSTRUCTOR = "object-reconstructor"

# Swift's modules stay out of the test process, where they would patch logging and http.client.
_BUILD_RINGS = """
import ast, sys
from swift.common.ring import RingBuilder
for path, (replicas, devices, port, replication_port) in ast.literal_eval(sys.argv[1]).items():
    builder = RingBuilder(1, replicas, 0)
    for number, device in enumerate(devices):
        builder.add_dev(dict(id=number, region=1, zone=number, weight=1, device=device,
                             ip="127.0.0.1", port=port,
                             replication_ip="127.0.0.1", replication_port=replication_port))
    builder.rebalance(seed=1)
    builder.get_ring().save(path)
"""
_WARM_UP = """
import sys
sys.path.append(%r)
import launch
launch.utils.SWIFT_CONF_FILE = %r
import swift.obj.auditor, swift.obj.reconstructor, coopmsr_swift._rebuilding.daemon
"""


def ec_policy(k, m, ec_type="coop_msr", segment_size=1 << 20, duplication=1):
    return {
        "policy_type": "erasure_coding",
        "ec_type": ec_type,
        "ec_num_data_fragments": k,
        "ec_num_parity_fragments": m,
        "ec_object_segment_size": segment_size,
        "ec_duplication_factor": duplication,
    }


@dataclass
class Archive:
    """A fragment archive as the proxy first stored it."""

    path: Path
    content: bytes

    @property
    def index(self):
        return int(self.path.stem.split("#")[1])

    @property
    def device(self):
        return self.path.parents[4].name

    @property
    def partition(self):
        return self.path.parents[2]

    def lose(self):
        # The whole partition goes, since its hashes.pkl would hide a missing file.
        shutil.rmtree(self.partition)

    def unmounted(self):
        return unmounted(self.path.parents[4])

    def flip(self, offset):
        with self.path.open("r+b") as file:
            file.seek(offset % len(self.content))
            file.write(bytes([self.content[offset] ^ 0x10]))

    def metadata(self):
        return stored_metadata(self.path)

    def is_intact(self):
        return self.path.exists() and self.path.read_bytes() == self.content


@contextlib.contextmanager
def unmounted(device):
    hidden = device.with_name(f"hidden-{device.name}")
    device.rename(hidden)
    try:
        yield
    finally:
        hidden.rename(device)


def stored_metadata(path):
    """What Swift keeps with a `.data`, `.meta` or `.ts` file."""
    names = [name for name in os.listxattr(path) if re.fullmatch(r"user.swift.metadata\d*", name)]
    return pickle.loads(b"".join(os.getxattr(path, name) for name in sorted(names)))


def partner_device(archives, index, others=()):
    """A device that rebuilds archive `index`, and is neither one of `others` nor their partner."""
    n = len(archives)

    def partners(position):
        return [(position + step) % n for step in (1, -1, n // 2)]

    return next(
        archives[position].device
        for position in range(n)
        if index in partners(position) and not {position, *partners(position)} & set(others)
    )


def lose(archives, *indexes):
    """Return, for each, a device that is a partner of it alone."""
    for index in indexes:
        archives[index].lose()
    return [partner_device(archives, index, set(indexes) - {index}) for index in indexes]


@dataclass
class Run:
    """What one pass of a daemon logged and counted."""

    log: str
    counters: Counter


class Cluster:
    """Serves the policies of config/swift.conf, `POLICY` and `policies`, in containers so named."""

    def __init__(self, directory, policies=None, object_server_options=None):
        self.directory = Path(directory)
        self.devices = self.directory / "devices"
        self._extra_policies = {POLICY: ec_policy(8, 4)} | (policies or {})
        self._object_server_options = object_server_options or {}
        self.servers = {}

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self._start(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    def request(self, method, path, body=None, headers=None):
        """Return the status and body. A body that Swift cuts short raises `IncompleteRead`."""
        connection = http.client.HTTPConnection("127.0.0.1", self._ports["proxy"], timeout=120)
        with contextlib.closing(connection):
            connection.request(method, quote(f"/v1/account/{path}"), body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()

    def put(self, path, body, headers=None):
        """Store an object and return its archives, ordered by index."""
        before = set(self.data_files())
        status, _ = self.request("PUT", path, body, headers)
        assert status == 201, self.syslog.take()
        # The proxy answers at a quorum, so the last commits may still be on their way.
        replicas = self._replicas[path.split("/")[0]]
        wait_for(lambda: len(set(self.data_files("*#d.data")) - before) == replicas, "commits")
        archives = [Archive(file, file.read_bytes()) for file in set(self.data_files()) - before]
        return sorted(archives, key=lambda archive: (archive.index, archive.device))

    def put_in_one_partition(self, policy, bodies):
        """Store objects that one session will rebuild. The first is named `object`."""
        hashes = configparser.ConfigParser()
        hashes.read(EXAMPLE)
        prefix, suffix = (
            hashes["swift-hash"][f"swift_hash_path_{x}"] for x in ("prefix", "suffix")
        )

        def partition(name):
            return (
                hashlib.md5(f"{prefix}/account/{policy}/{name}{suffix}".encode()).digest()[0] >> 7
            )

        numbers = (str(n) for n in itertools.count() if partition(n) == partition("object"))
        names = itertools.chain(["object"], numbers)
        return [self.put(f"{policy}/{next(names)}", body) for body in bodies]

    def wait_until_idle(self):
        """The proxy answers at a quorum. It is done when it has no connection to a node left."""
        # Linux's table of sockets has the remote address in its third column, and 01 is "open".
        open_to_nodes = re.compile(rf":\w{{4}} \w+:{self._ports['object']:04X} 01 ")
        wait_for(lambda: not open_to_nodes.search(Path("/proc/net/tcp").read_text()), "the proxy")

    def connect(self, archive, method="GET", headers=None, name="object", server="object"):
        """Ask an object server directly for an archive of an object in `POLICY`."""
        connection = http.client.HTTPConnection("127.0.0.1", self._ports[server], timeout=120)
        path = f"/{archive.device}/{archive.partition.name}/account/{POLICY}/{name}"
        headers = {"X-Backend-Storage-Policy-Index": "2", "Connection": "close"} | (headers or {})
        connection.request(method, quote(path), headers=headers)
        return connection.getresponse()

    def data_files(self, pattern="*.data"):
        return sorted(self.devices.glob(f"*/objects*/*/*/*/{pattern}"))

    def quarantined(self):
        return {path.name for path in self.devices.glob("*/quarantined/*/*/*.data")}

    def wipe(self):
        """Remove every object, and forget faults, counts and logs."""
        for device in DEVICES:
            (self.devices / device).mkdir(exist_ok=True)
            for pattern in ("objects*", "quarantined"):
                for directory in (self.devices / device).glob(pattern):
                    shutil.rmtree(directory)
        self.link.reset()
        self.syslog.take()

    def reconstruct(self, module, devices=(), **options):
        """Run one pass of a reconstructor. Its traffic goes through `link`."""
        flags = ["--devices", ",".join(devices)] if devices else []
        return self._run_once(module, _RECONSTRUCTOR, self._patiently(options), flags)

    @contextlib.contextmanager
    def reconstructor(self, module):
        """Keep one running, and yield a function that has it make a pass over one device."""
        config = self._write_config(module, {_RECONSTRUCTOR: self._patiently({})})
        ours, theirs = socket.socketpair()
        command = self.command("passes", module, str(theirs.fileno()), config, "--verbose")
        log = self.directory / f"{module}.log"
        with ours, ours.makefile("rw") as orders, log.open("w") as output:
            with theirs:
                process = subprocess.Popen(command, pass_fds=[theirs.fileno()], stderr=output)
            ours.settimeout(300)

            def make_pass(device, seed, everyone_is_a_partner=False):
                print(json.dumps([device, seed, everyone_is_a_partner]), file=orders, flush=True)
                assert orders.readline(), log.read_text()

            try:
                yield make_pass
            finally:
                process.kill()
                process.wait()

    def audit(self):
        options = {"files_per_second": 0, "bytes_per_second": 0, "zero_byte_files_per_second": 0}
        return self._run_once("swift.obj.auditor", "object-auditor", options)

    def command(self, module, *arguments):
        launcher = Path(__file__).with_name("launch.py")
        swift_conf = self.directory / "swift.conf"
        return [self.environment.python, launcher, swift_conf, module, *arguments]

    def _patiently(self, options):
        return {"conn_timeout": 300, "node_timeout": 60, "bind_port": self.link.port} | options

    def _run_once(self, module, section, options, flags=()):
        metrics = {"log_statsd_host": "127.0.0.1", "log_statsd_port": self._statsd.port}
        path = self._write_config(section, {section: options | metrics})
        program = f"import launch; launch.run({module!r})"
        result = self._daemons.run(program, [path, "--once", "--verbose", *flags])
        assert result.returncode == 0, result.stderr.decode()
        counters = Counter()
        for line in self._statsd.take():
            name, _, value = line.removeprefix(f"{section}.").partition(":")
            if value.endswith("|c"):
                counters[name] += int(value.removesuffix("|c"))
        return Run(result.stderr.decode(), counters)

    def _start(self, stack):
        self.environment = Environment(self.directory / "venv")
        enabled = self.environment.coopmsr("swift", "enable")
        assert enabled.returncode == 0, enabled.stderr
        for device in (*DEVICES, _LISTINGS):
            (self.devices / device).mkdir(parents=True)
        self.syslog = stack.enter_context(contextlib.closing(UDPLog()))
        self._statsd = stack.enter_context(contextlib.closing(UDPLog()))
        self._ports = {}
        for kind in ("account", "container", "object", "unfiltered", "proxy"):
            self._ports[kind] = stack.enter_context(_reserved_port())
        link = ReplicationLink(self._ports["object"], self._ports["unfiltered"])
        self.link = stack.enter_context(contextlib.closing(link))
        self._write_policies_and_rings()
        warm_up = _WARM_UP % (str(Path(__file__).parent), str(self.directory / "swift.conf"))
        daemons = Forker(warm_up, self.environment.python)
        self._daemons = stack.enter_context(contextlib.closing(daemons))

        patience = {"conn_timeout": 30, "node_timeout": 60}
        options = {
            "account": {},
            "container": patience,
            "object": patience | self._object_server_options,
            "unfiltered": patience | self._object_server_options,
            "proxy": patience | {"account_autocreate": True, "error_suppression_interval": 0},
        }
        for kind in self._ports:
            self.servers[kind] = stack.enter_context(self._server(kind, options[kind]))
        for kind in self._ports:
            wait_for(lambda kind=kind: self._is_listening(kind), f"the {kind} server")
        for name in self._replicas:
            status, _ = self.request("PUT", name, headers={"X-Storage-Policy": name})
            assert status == 201, self.syslog.take()

    def _write_policies_and_rings(self):
        config = configparser.ConfigParser()
        config.read(EXAMPLE)
        for number, (name, policy) in enumerate(self._extra_policies.items(), start=2):
            config[f"storage-policy:{number}"] = {"name": name} | policy
        with (self.directory / "swift.conf").open("w") as file:
            config.write(file)

        ports = self._ports
        rings = {
            kind: (1, [_LISTINGS], ports[kind], ports[kind])
            for kind in ("account", "container", "object")
        }
        self._replicas = {}
        for section, policy in config.items():
            if "ec_type" in policy:
                n = int(policy["ec_num_data_fragments"]) + int(policy["ec_num_parity_fragments"])
                replicas = n * int(policy.get("ec_duplication_factor", 1))
                self._replicas[policy["name"]] = replicas
                ring = f"object-{section.partition(':')[2]}"
                rings[ring] = (replicas, DEVICES, ports["object"], self.link.port)
        paths = {str(self.directory / f"{name}.ring.gz"): ring for name, ring in rings.items()}
        result = self.environment.run(_BUILD_RINGS, repr(paths))
        assert result.returncode == 0, result.stderr

    def _write_config(self, name, sections):
        config = configparser.ConfigParser()
        config["DEFAULT"] = {
            "bind_ip": "127.0.0.1",
            "workers": 0,
            "user": getpass.getuser(),
            "swift_dir": self.directory,
            "devices": self.devices,
            "recon_cache_path": self.directory,
            "mount_check": False,
            "disable_fallocate": True,
            "fallocate_reserve": 0,
            "log_udp_host": "127.0.0.1",
            "log_udp_port": self.syslog.port,
            "log_requests": False,
        }
        for section, options in sections.items():
            config[section] = {**(config["DEFAULT"] if section == "DEFAULT" else {}), **options}
        path = self.directory / f"{name}.conf"
        with path.open("w") as file:
            config.write(file)
        return path

    @contextlib.contextmanager
    def _server(self, name, options):
        kind = name.replace("unfiltered", "object")
        filters = "symbols " if name == "object" else ""
        sections = {
            "DEFAULT": {"bind_port": self._ports[name]} | options,
            "pipeline:main": {"pipeline": f"{filters}{kind}-server"},
            "filter:symbols": {"use": "egg:coopmsr#symbols"},
            f"app:{kind}-server": {"use": f"egg:swift#{kind}"},
        }
        module = "swift.obj.server" if kind == "object" else f"swift.{kind}.server"
        command = self.command(module, self._write_config(name, sections), "--verbose")
        with (self.directory / f"{name}.log").open("w") as log:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def _is_listening(self, kind):
        assert self.servers[kind].poll() is None, (self.directory / f"{kind}.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._ports[kind])) == 0


@contextlib.contextmanager
def _reserved_port():
    """Hold a port without listening, so that only a server which asks for it can have it.

    It is below those that the kernel hands out. SeaweedFS may be about to listen on one of those,
    which holding it would not prevent.
    """
    lowest_automatic = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    ports = range(lowest_automatic // 2, lowest_automatic)
    with socket.socket() as holder:
        for port in random.SystemRandom().sample(ports, 100):
            with contextlib.suppress(OSError):
                holder.bind(("127.0.0.1", port))
                break
        else:
            holder.bind(("127.0.0.1", 0))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        yield holder.getsockname()[1]


def wait_for(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
