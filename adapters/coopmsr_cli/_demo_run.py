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

from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._opening import explained_failures, warn_of
from coopmsr_cli._output import format_size, print_table, printable, progress_bar
from coopmsr_cli._seaweed import seaweedfs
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
        click.echo(f"The file: {name}, {format_size(size)}. Starting SeaweedFS on 127.0.0.1.")
        server = stack.enter_context(seaweedfs())
        stack.enter_context(_environment(server.environment))
        for shape in _SHAPES:
            _show(server.endpoint, *shape, lost, source, directory / "copy")


def _show(
    endpoint: str,
    k: int,
    m: int,
    construction: str,
    lost: tuple[int, ...],
    source: Path,
    copy: Path,
) -> None:
    nodes = [
        {"endpoint": endpoint, "bucket": _BUCKET, "prefix": f"{construction}/node-{index}/"}
        for index in range(k + m)
    ]
    config = {"code": {"k": k, "m": m, "construction": construction}, "node": nodes}
    click.secho(f"\n{k}+{m} {construction}", bold=True)
    with Store(config, notify=warn_of) as store:
        store.init()
        with progress_bar("Storing", source.stat().st_size) as advance:
            store.put(source, "file", progress=advance)
        for index in lost:
            _empty(endpoint, nodes[index]["prefix"])
        click.echo(f"Stored on {k + m} nodes. Emptied nodes {lost[0]} and {lost[1]}.")
        with progress_bar("Repairing", unit="stripes") as advance:
            report = store.repair(progress=advance)
        _print_costs(report, k, m)
        # With m other nodes gone, no byte can be read without both rebuilt shards.
        others = [index for index in range(k + m) if index not in lost][:m]
    for index in others:
        _empty(endpoint, nodes[index]["prefix"])
    with Store(config) as store:
        store.get("file", copy)
    filecmp.clear_cache()
    if report.health != "healthy" or not filecmp.cmp(source, copy, shallow=False):
        raise Failure("the file does not match after the repair")
    click.echo(f"Emptied {m} more nodes, and read it back from the rest: the file matches.")


def _print_costs(report: RepairReport, k: int, m: int) -> None:
    shard = report.bytes_written / 2  # One node's share, over all the stripes.
    stripes = report.shards_rebuilt // 2

    def amount(size: float) -> str:
        return f"{format_size(size)} = {size / shard:5.2f} shards" if size else "-"

    rows = [
        ("two newcomers, counted", report.bytes_read, report.bytes_exchanged, report.requests),
        ("the bound", 2 * (k + m - 2) / m * shard, 2 / m * shard, 0),
        ("Reed-Solomon, together", k * shard, shard, k * stripes),
        ("Reed-Solomon, each alone", 2 * k * shard, 0, 2 * k * stripes),
    ]
    print_table(
        ("Repair", "Read", "Exchanged", "Requests"),
        [
            (name, amount(read), amount(exchanged), f"{requests:,}" if requests else "-")
            for name, read, exchanged, requests in rows
        ],
        numeric=True,
    )


def _empty(endpoint: str, prefix: str) -> None:
    client = boto3.Session().client("s3", endpoint_url=endpoint, region_name="us-east-1")
    for page in client.get_paginator("list_objects_v2").paginate(Bucket=_BUCKET, Prefix=prefix):
        for item in page.get("Contents", ()):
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
