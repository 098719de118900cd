"""The command that starts a store."""

import os
import secrets
import shlex
from collections.abc import Sequence

import click

from coopmsr_cli._commands import new_config
from coopmsr_cli._commands.serve import KEY_VARIABLES
from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._opening import config_path, explained_failures, open_store, warn_of
from coopmsr_cli._options import config_option, json_option, shape
from coopmsr_cli._output import counted, print_json, printable, warn

_MOST_PARITY = 4


@click.command()
@click.argument("nodes", nargs=-1, metavar="[NODE]...")
@click.option(
    "--code",
    type=shape,
    metavar="K+M",
    help="Data nodes + parity nodes. The store survives the loss of any M. With more nodes "
    "than that it is a pool.  [default: by the number of nodes]",
)
@json_option
@config_option
def init(nodes: tuple[str, ...], code: tuple[int, int] | None, as_json: bool) -> None:
    """Start a store on these nodes, and write its config.

    A NODE is a folder, or a URL such as https://host/bucket/prefix. With none, it creates the
    missing folders and buckets of the config that you have.
    """
    if nodes:
        _start_new_store(nodes, code or _choose_shape(len(nodes)), as_json)
        return
    if code or not os.path.exists(config_path()):
        example = f"coopmsr init --config {shlex.quote(config_path())} /mnt/disk{{1..6}}/coopmsr"
        why = "--code is for a new store" if code else f"there is no config {config_path()}"
        raise Failure(printable(f"{why}. To start one, name its nodes: {example}"), Exit.USAGE)
    with open_store() as store:
        created = store.init()
    if as_json:
        print_json({"created": created})
    else:
        click.echo(f"Every node is ready. Created {counted(len(created), 'node')}.")


def _choose_shape(count: int) -> tuple[int, int]:
    """About a third is parity: 2+1, 4+2, 6+3, 8+4."""
    m = min(_MOST_PARITY, (count + 2) // 3)
    return count - m, m


def _start_new_store(nodes: Sequence[str], code: tuple[int, int], as_json: bool) -> None:
    from coopmsr_s3 import Store

    (k, m), path = code, config_path()
    tables = [new_config.node_table(node, path) for node in nodes]
    if len(nodes) == 1:
        raise Failure("a store needs at least 2 nodes", Exit.USAGE)
    if k + m > len(nodes):
        raise Failure(f"--code {k}+{m} needs {k + m} nodes, and has {len(nodes)}", Exit.USAGE)
    with (
        explained_failures(),
        new_config.written(path, k, m, tables),
        Store(path, notify=warn_of) as store,
    ):
        created = store.init()
    for node, table in zip(nodes, tables, strict=True):
        if "path" in table and os.path.ismount(node):
            warn(
                f"{node} is a mount point. If its disk is ever not mounted, it will pass for a "
                "replacement, and be filled. A folder inside it is safer"
            )
    if as_json:
        print_json({"created": created, "config": path, "k": k, "m": m})
    else:
        kind = f"pool of {len(nodes)} nodes" if len(nodes) > k + m else "store"
        click.echo(printable(f"Wrote {path}, for a {k}+{m} {kind}. Every node is ready."))
        click.echo(_describe(k, m))
        click.echo(f"Next, serve it to S3 clients:\n\n    {printable(_serve_command(path))}\n")


def _describe(k: int, m: int) -> str:
    spare = min(k, m) - 1
    writes = f"go on with {counted(spare, 'node')} down" if spare else "need every node"
    return (
        f"Each GB of data takes {(k + m) / k:.3g} GB on the nodes. It survives the loss of any "
        f"{counted(m, 'node')}, and writes {writes}."
    )


def _serve_command(path: str) -> str:
    access, secret = KEY_VARIABLES
    suggested = {access: "coopmsr", secret: secrets.token_hex(16)}
    keys = [f"{name}={value}" for name, value in suggested.items() if not os.getenv(name)]
    return " ".join([*keys, "coopmsr serve --config", shlex.quote(path)])
