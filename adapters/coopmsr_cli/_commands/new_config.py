"""The config that `init` writes, from the nodes as they were typed."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._output import printable

_URL = re.compile(r"(https?://[^/]*)/*([^/]*)/*(.*)", re.IGNORECASE | re.DOTALL)
_URL_FORM = "https://host/bucket/prefix"
# A slip that became a node would fix the store's shape for life.
_SLIPS = {
    r"\d+\+\d+$": "is a shape, which follows --code",
    r".*\.toml$": "looks like a config, which follows --config",
    r".*(\*|\{.*\})": "has a pattern that the shell has not expanded",
    r".*,": "looks like a list. Put blanks between the nodes",
    r"[^/]+:|localhost/|[\w-]+(\.[\w-]+){2,}/": f"looks like an address. Write it as {_URL_FORM}",
}

_TOP = """\
# A coopmsr store. Pass it with --config, or name it in COOPMSR_CONFIG.

[code]                  # Fixed for the life of the store.
k = {k:<20}# Data nodes.
m = {m:<20}# Parity nodes: the store survives the loss of any m nodes.

# The order of the nodes is fixed too. To replace one, point it at an empty folder or bucket, and
# run `coopmsr repair`. To grow, add tables at the end, and run `coopmsr rebalance`. A relative
# path starts from this file.
"""
_OF_BUCKETS = "# Credentials come from boto3's usual chain, or from a node's `profile`.\n"


def node_table(node: str, config: str) -> dict[str, str]:
    """The store checks the values, when it reads them."""
    if url := _URL.fullmatch(node.strip()):
        if re.search("[@?]", node):  # Not echoed, nor written: either part may hold a secret.
            raise _wrong("a node's URL must hold no user, password or query")
        if not url[2]:
            raise _wrong(f"{node} names no bucket. Write it as {_URL_FORM}")
        return {"endpoint": url[1], "bucket": url[2]} | ({"prefix": url[3]} if url[3] else {})
    for pattern, slip in _SLIPS.items():
        if re.match(pattern, node) and not os.path.isdir(node):
            shown = re.sub(r"[^/]*@|\?.*", "", node)
            raise _wrong(f"{shown} {slip}. If it is meant as a folder, create it first")
    if not node or printable(node) != node:
        raise _wrong(f"{node!r} cannot be a folder's path in a config")
    return {"path": _as_seen_from(config, os.path.expanduser(node))}


@contextmanager
def written(path: str, k: int, m: int, nodes: Sequence[dict[str, str]]) -> Iterator[None]:
    """The file stays only if the block succeeds."""
    text = _TOP.format(k=k, m=m) + _OF_BUCKETS * any("bucket" in node for node in nodes)
    for number, node in enumerate(nodes):
        text += f"\n{'[[node]]':<24}# Node {number}\n"
        for key, value in node.items():
            text += f"{key} = {json.dumps(printable(value), ensure_ascii=False)}\n"
    try:
        file = open(path, "x", encoding="utf-8")  # noqa: SIM115
    except FileExistsError:
        raise _wrong(
            f"{path} exists, and init never overwrites a config. To use that store, leave out "
            "the nodes"
        ) from None
    try:
        with file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        yield
    except BaseException:
        os.unlink(path)
        raise


def _as_seen_from(config: str, folder: str) -> str:
    # After a link, only the file system knows where ".." leads.
    path = os.path.realpath(folder) if ".." in folder.split("/") else os.path.abspath(folder)
    if not os.path.isabs(folder):
        path = os.path.relpath(path, os.path.dirname(os.path.realpath(config)))
    # A config's values are read without their outer blanks, and with ~ for the home folder.
    return "./" * path.startswith(("~", " ")) + path + "/" * path.endswith(" ")


def _wrong(complaint: str) -> Failure:
    return Failure(printable(complaint), Exit.USAGE)
