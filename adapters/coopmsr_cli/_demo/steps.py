"""The demo's steps. They use the store's public API, as a user's program would."""

import filecmp
import os
import shutil
import sysconfig
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import boto3
import click

from coopmsr import Code
from coopmsr_cli._demo.seaweed import seaweedfs
from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._opening import explained_failures, warn_of
from coopmsr_cli._output import format_size, print_table, printable, progress_bar
from coopmsr_s3 import RepairReport, Store

_SHAPES = ((4, 3, "cover"), (10, 4, "compact"))
_BUCKET = "demo"
_ARCHIVE_SIZE = 48 << 20


def run_demo(file: str | None, lost: tuple[int, ...]) -> None:
    with explained_failures(), ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coopmsr-")))
        source = directory / "source"
        if file is None:
            _archive_standard_library(source)
        elif Path(file).is_file():
            source = Path(file)
        else:  # A pipe can be read only once.
            with open(file, "rb") as pipe, source.open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        if not (size := source.stat().st_size):
            raise Failure("an empty file has no shards to repair. Give another", Exit.USAGE)
        name = printable(file) if file else "an archive of Python's standard library"
        click.echo(f"The file: {name}, {format_size(size)}.")
        click.echo("Starting SeaweedFS on 127.0.0.1, which can take 20 s.")
        server = stack.enter_context(seaweedfs())
        stack.enter_context(_environment(server.environment))
        for k, m, construction in _SHAPES:
            click.secho(f"\n{k}+{m}: emptying nodes {lost[0]} and {lost[1]}", bold=True)
            reports = {
                name: _repair(server.endpoint, Code(k, m, name), lost, source, directory / "copy")
                for name in (construction, "mesh", "rs")
            }
            click.echo()
            _print_costs(reports, k, m)


def _repair(
    endpoint: str, code: Code, lost: tuple[int, ...], source: Path, copy: Path
) -> RepairReport:
    name = code.construction
    nodes = [
        {"endpoint": endpoint, "bucket": _BUCKET, "prefix": f"{code.k}-{name}/node-{index}/"}
        for index in range(code.n)
    ]
    config = {"code": {"k": code.k, "m": code.m, "construction": name}, "node": nodes}
    with Store(config, notify=warn_of) as store:
        store.init()
        with progress_bar(f"Storing as {name}", source.stat().st_size) as advance:
            store.put(source, "file", progress=advance)
        _empty(endpoint, [nodes[index]["prefix"] for index in lost])
        with progress_bar("Repairing", unit="stripes") as advance:
            report = store.repair(progress=advance)
    # With m other nodes gone, no byte can be read without both rebuilt shards.
    others = [node["prefix"] for index, node in enumerate(nodes) if index not in lost]
    _empty(endpoint, others[: code.m])
    with Store(config) as store:
        store.get("file", copy)
    filecmp.clear_cache()
    if report.health != "healthy" or not filecmp.cmp(source, copy, shallow=False):
        raise Failure(f"the file does not match after the repair under {name}")
    click.echo(f"{name}: repaired, then read back with {code.m} more emptied: the file matches.")
    return report


def _print_costs(reports: dict[str, RepairReport], k: int, m: int) -> None:
    def row(name: str, shard: float, read: float, sent: float, requests: int) -> list[str]:
        amounts = (f"{format_size(size)} = {size / shard:5.2f} shards" for size in (read, sent))
        return [name, *amounts, f"{requests:,}" if requests else "-"]

    # A shard here is one node's share over all the stripes, which each code pads differently.
    rows = [
        row(
            name,
            report.bytes_written / 2,
            report.bytes_read,
            report.bytes_exchanged,
            report.requests,
        )
        for name, report in reports.items()
    ]
    shard = reports["rs"].bytes_written / 2
    rows.append(row("the bound", shard, 2 * (k + m - 2) / m * shard, 2 / m * shard, 0))
    print_table(("Counted", "Read", "Exchanged", "Requests"), rows, numeric=True)
    click.echo(
        "rs is Reed-Solomon, read once for both nodes. Two separate repairs read twice that.\n"
        "Exchanged is what the two newcomers send each other when they are on two machines."
    )


def _empty(endpoint: str, prefixes: list[str]) -> None:
    client = boto3.Session().client("s3", endpoint_url=endpoint, region_name="us-east-1")
    for page in client.get_paginator("list_objects_v2").paginate(Bucket=_BUCKET):
        for item in page.get("Contents", ()):
            if item["Key"].startswith(tuple(prefixes)):
                client.delete_object(Bucket=_BUCKET, Key=item["Key"])
    client.close()


def _archive_standard_library(path: Path) -> None:
    root = Path(sysconfig.get_path("stdlib"))
    with tarfile.open(path, "w") as archive:
        for directory, subdirectories, files in os.walk(root):
            subdirectories[:] = sorted(set(subdirectories) - {"site-packages", "dist-packages"})
            for file in (Path(directory, name) for name in sorted(files)):
                if archive.offset >= _ARCHIVE_SIZE:
                    return
                if os.access(file, os.R_OK) and file.stat().st_size < _ARCHIVE_SIZE // 8:
                    archive.add(file, file.relative_to(root))


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Hide the user's own AWS settings, so that nothing of theirs is used or sent."""
    saved = dict(os.environ)
    for name in saved:
        if name.startswith("AWS_"):
            del os.environ[name]
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(saved)
