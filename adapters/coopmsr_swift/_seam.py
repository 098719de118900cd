"""The internals of Swift that our reconstructor builds on, and a check that they are there."""

import inspect
import pkgutil
from collections.abc import Iterator
from importlib.util import find_spec
from types import CodeType
from typing import Any

TESTED_VERSIONS = ("2.30.1", "2.38.3")

_MAIN = "swift.obj.reconstructor:main"  # older releases have none, and we bring our own
_RECONSTRUCTOR = "swift.obj.reconstructor:ObjectReconstructor"
_SENDER = "swift.obj.ssync_sender:Sender"
_STREAM = "swift.obj.reconstructor:RebuildingECDiskFileStream"

# What we override must have exactly these parameters.
_OVERRIDDEN = {
    f"{_RECONSTRUCTOR}.__init__": "self conf logger",
    f"{_RECONSTRUCTOR}.reconstruct_fa": "self job node df",
    f"{_RECONSTRUCTOR}._make_fragment_requests": "self job node df buckets error_responses",
    f"{_SENDER}.send_put": "self connection url_path df durable",
    f"{_SENDER}.send_post": "self connection url_path df",
}

# What we call must start with these, and may have more that are optional.
_CALLED = {
    f"{_STREAM}.__init__": "self datafile_metadata frag_index rebuilt_fragment_iter",
    f"{_STREAM}.reader": "self",
    f"{_STREAM}.get_datafile_metadata": "self",
    "swift.common.bufferedhttp:http_connect": "ipaddr port device partition method path headers",
    "swift.common.bufferedhttp:BufferedHTTPConnection.getexpect": "self",
    "swift.common.request_helpers:is_sys_or_user_meta": "server_type key",
    "swift.obj.diskfile:ECDiskFile.get_datafile_metadata": "self",
    "swift.obj.diskfile:ECDiskFile.get_metafile_metadata": "self",
    f"{_RECONSTRUCTOR}._iter_nodes_for_frag": "self policy partition node",
}

# Names that Swift's code must still use. Otherwise our overrides would never run, or would look
# for a key or attribute that is gone.
_USED = {
    f"{_RECONSTRUCTOR}.__init__": (
        "conn_timeout node_timeout http_timeout headers request_node_count"
    ),
    f"{_RECONSTRUCTOR}._sync": "ssync_sender",
    f"{_RECONSTRUCTOR}._get_part_jobs": "reconstruct_fa sync_diskfile_builder local_dev",
    f"{_RECONSTRUCTOR}.reconstruct_fa": "_make_fragment_requests backend_index policy partition",
    f"{_RECONSTRUCTOR}._make_fragment_requests": "X-Backend-Fragment-Preferences",
    f"{_RECONSTRUCTOR}._handle_fragment_response": (
        "etag X-Object-Sysmeta-Ec-Etag X-Object-Sysmeta-Ec-Frag-Index X-Backend-Data-Timestamp"
    ),
    f"{_SENDER}.updates": "sync_diskfile_builder send_put send_post DiskFileError",
    # Our requests take the place of those that it makes.
    "swift.obj.ssync_receiver:Receiver.updates": (
        "X-Backend-Replication X-Backend-Replication-Headers X-Backend-Ssync-Frag-Index"
    ),
    _MAIN: "ObjectReconstructor",
}

_PRESENT = (
    "swift.common.exceptions:ConnectionTimeout",
    "swift.common.exceptions:MessageTimeout",
    "swift.common.exceptions:ReplicationException",
    "swift.common.swob:MAX_RANGES",
    "swift.common.utils:Timestamp",
    "swift.obj.diskfile:ECDiskFile.data_timestamp",
    "swift.obj.diskfile:ECDiskFile.timestamp",
    "swift.obj.reconstructor:ObjectReconstructor.run_once",
    "eventlet:GreenPile",
)


def missing_package() -> str | None:
    return next((name for name in ("swift", "pyeclib") if find_spec(name) is None), None)


def seam_changes() -> list[str]:
    """Describe each way in which the installed Swift differs from what we rely on."""
    changes = []
    for name in dict.fromkeys([*_OVERRIDDEN, *_CALLED, *_USED, *_PRESENT]):
        try:
            found = pkgutil.resolve_name(name)
        except (ImportError, AttributeError) as error:
            if name != _MAIN:
                changes.append(f"{name} is missing ({error})")
        else:
            changes.extend(f"{name} {change}" for change in _changes_in(name, found))
    return changes


def _changes_in(name: str, function: Any) -> Iterator[str]:
    if expected := _OVERRIDDEN.get(name, _CALLED.get(name, "")).split():
        signature = inspect.signature(function)
        needed = [
            parameter.name
            for position, parameter in enumerate(signature.parameters.values())
            if name in _OVERRIDDEN
            or position < len(expected)
            or parameter.default is parameter.empty
        ]
        if needed != expected:
            yield f"takes {signature}, not ({', '.join(expected)})"
    if name in _USED:
        code = getattr(inspect.unwrap(function), "__code__", None)
        if unused := set(_USED[name].split()) - set(_words(code)):
            yield f"no longer uses {', '.join(sorted(unused))}"


def _words(item: object) -> Iterator[str]:
    if isinstance(item, CodeType):
        yield from item.co_names
        yield from _words(item.co_consts)
    elif isinstance(item, tuple):
        for part in item:
            yield from _words(part)
    elif isinstance(item, str):
        yield item
