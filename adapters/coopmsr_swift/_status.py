"""Whether the hook, the policies and the filter are in place on this machine.

Swift's own code reads the files, so they mean here what they will mean to its services. It takes
the path of `swift.conf` as it is imported, which is why the imports wait.
"""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import Any

import coopmsr
from coopmsr_swift import _hook
from coopmsr_swift._seam import missing_package, seam_changes

Device = Mapping[str, Any]

_ADD_FILTER = (
    "Put `symbols` directly before the object server in that pipeline, with a section "
    "[filter:symbols] that has `use = egg:coopmsr#symbols`. Then restart the server."
)
_ANY_MAY_NEED_IT = "No ring sends replication to a server here yet, so any of them may need it."


@dataclass(frozen=True)
class Finding:
    subject: str
    text: str
    cure: str | None = None  # None if all is well


@dataclass(frozen=True)
class _ObjectServer:
    path: str
    options: Mapping[str, str]
    filters: Sequence[Any]  # their factories, the last next to the server


def findings(directory: Path) -> Iterator[Finding]:
    if package := missing_package():
        cure = "Install coopmsr in the environment that runs Swift, and run this there."
        yield Finding("Swift", f"{sys.executable} has no {package}", cure)
        return
    yield _hook_finding()

    path = directory / "swift.conf"
    try:
        policies = _our_policies(path)
    except OSError as error:
        cure = "Run this as a user who may read it, with --swift-dir if it is elsewhere."
        yield Finding("policy", f"cannot read {path}: {error.strerror}", cure)
        return
    except (Exception, SystemExit) as error:
        yield Finding("policy", f"Swift refuses {path}: {error}", "Correct that file.")
        return
    if not policies:
        cure = "Add a policy with `policy_type = erasure_coding` and `ec_type = coop_msr`."
        yield Finding("policy", f"{path} has none of ours", cure)

    servers, unreadable = _object_servers(directory)
    ring_directory = next((s.options["swift_dir"] for s in servers if "swift_dir" in s.options), "")
    for policy in policies:
        yield _policy_finding(policy, Path(ring_directory or directory))
    yield from unreadable
    devices = [d for each in policies if each.object_ring for d in each.object_ring.devs if d]
    if not unreadable:  # or we cannot tell which server needs the filter
        yield from _filter_findings(servers, devices)
    if servers and (changes := seam_changes()):
        text = f"coopmsr-swift-reconstructor cannot run on this Swift: {'; '.join(changes)}"
        yield Finding("Swift", text, "Keep swift-object-reconstructor, or upgrade coopmsr.")


def _hook_finding() -> Finding:
    path = _hook.hook_path()
    if not path.is_file():
        return Finding("hook", f"{path} is missing", "Run `coopmsr swift enable`.")
    if cause := _hook.probe():
        cure = "Reinstall 'coopmsr[pyeclib]', and run `coopmsr swift enable`."
        return Finding("hook", f"{sys.executable} cannot use coop_msr: {cause}", cure)
    return Finding("hook", str(path))


def _our_policies(path: Path) -> list[Any]:
    path.open().close()  # Swift takes a file that it cannot read for an empty one
    coopmsr.register()
    os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")  # slow to import, and of no use here
    from swift.common import utils

    utils.SWIFT_CONF_FILE = str(path)
    utils.validate_hash_conf()
    from swift.common.storage_policy import POLICIES

    return [each for each in POLICIES if getattr(each, "ec_type", "").startswith("coop_msr")]


def _policy_finding(policy: Any, directory: Path) -> Finding:
    name = f"{policy.name} is {policy.ec_type} at {policy.ec_ndata}+{policy.ec_nparity}"
    ring = directory / f"{policy.ring_name}.ring.gz"
    try:
        policy.load_ring(str(directory))
    except Exception as error:
        replicas = policy.ec_n_unique_fragments * policy.ec_duplication_factor
        problem = getattr(error, "strerror", None) or error
        cure = f"Build that ring with {replicas} replicas, and copy it to every node."
        return Finding("policy", f"{name}, but Swift cannot load {ring}: {problem}", cure)
    return Finding("policy", f"{name}, on {ring}")


def _object_servers(directory: Path) -> tuple[list[_ObjectServer], list[Finding]]:
    """Those that Swift's own tools would start, and what is wrong with the configs of the rest."""
    from swift.common.utils import search_tree
    from swift.common.wsgi import loadcontext, loadwsgi

    servers, unreadable = [], []
    root = escape(str(directory.absolute()))
    for path in search_tree(root, "object-server*", ".conf", dir_ext=".conf.d"):
        try:
            if _serves_nothing(path):
                continue
            context = loadcontext(loadwsgi.APP, path)
        except (Exception, SystemExit) as error:
            cure = f"Correct that file, or run this as a user who may read it. {_ADD_FILTER}"
            unreadable.append(Finding("filter", f"Swift cannot load {path}: {error}", cure))
        else:
            app = getattr(context, "app_context", context)
            filters = [each.object for each in getattr(context, "filter_contexts", ())]
            servers.append(_ObjectServer(path, app.config(), filters))
    return servers, unreadable


def _serves_nothing(path: str) -> bool:
    """Some clusters give the daemons a config of their own."""
    from swift.common.utils import readconf

    return not any(":" in section for section in readconf(path, raw=True))


def _filter_findings(
    servers: Sequence[_ObjectServer], devices: Sequence[Device]
) -> Iterator[Finding]:
    """The filter is needed where the rings send replication. Failing that, in every server."""
    from coopmsr_swift._filter import filter_factory

    needed = [server for server in servers if _replicated_by(server.options, devices)]
    served = [device for server in needed for device in _replicated_by(server.options, devices)]
    # A device here that no server answers for. The address alone tells, since a port is missing.
    orphans = [d for d in _at_address("0.0.0.0", devices) if d not in served]
    for port in sorted({device["replication_port"] for device in orphans}):
        text = f"the rings give this machine replication port {port}, and no config here binds it"
        cure = "Correct the ring or `bind_port`, or name the configs' folder with --swift-dir."
        yield Finding("filter", text, cure)
    if not (servers or orphans):
        yield Finding("filter", "not needed, since no object server is configured here")

    cure = _ADD_FILTER if needed else f"{_ANY_MAY_NEED_IT} {_ADD_FILTER}"
    for server in needed or servers:
        if filter_factory not in server.filters:
            yield Finding("filter", f"missing from the pipeline of {server.path}", cure)
        elif server.filters[-1] is not filter_factory:
            text = f"not the last before the object server in {server.path}"
            yield Finding("filter", text, cure)
        else:
            yield Finding("filter", server.path)


def _replicated_by(options: Mapping[str, str], devices: Sequence[Device]) -> list[Device]:
    bound = options.get("bind_ip", "0.0.0.0")
    here = _at_address(bound, devices)
    # Behind NAT, the rings know the server by another address than any that it binds.
    if not here and "ring_ip" in options and all(bound != device["ip"] for device in devices):
        here = _at_address(options["ring_ip"], devices)
    if options.get("servers_per_port", "").strip("0"):
        ports = {str(device["port"]) for device in devices}
    else:
        ports = {options.get("bind_port", "")}
    return [device for device in here if str(device["replication_port"]) in ports]


def _at_address(address: str, devices: Sequence[Device]) -> list[Device]:
    from swift.common.ring.utils import is_local_device
    from swift.common.utils import whataremyips

    ours = whataremyips(address)
    hosts = {device["replication_ip"] for device in devices}
    local = {host for host in hosts if is_local_device(ours, None, host, None)}
    return [device for device in devices if device["replication_ip"] in local]
