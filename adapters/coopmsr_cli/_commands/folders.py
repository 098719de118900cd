"""The -r forms of put, get and rm."""

import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import click

from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._opening import open_store
from coopmsr_cli._output import counted, format_size, print_json, printable, progress_bar, warn

if TYPE_CHECKING:
    from coopmsr_s3 import FileResult, FolderReport

F = TypeVar("F", bound=Callable[..., Any])


def options(meaning: str) -> Callable[[F], F]:
    recursive = click.option("-r", "--recursive", is_flag=True, help=meaning)
    dry_run = click.option("--dry-run", is_flag=True, help="With -r, only list what would be done.")
    return lambda command: recursive(dry_run(command))


def is_chosen(recursive: bool, dry_run: bool, file: str | None = None) -> bool:
    if dry_run and not recursive:
        raise Failure("--dry-run needs -r", Exit.USAGE)
    if file is not None:
        is_a_folder = file != "-" and os.path.isdir(file)
        if is_a_folder and not recursive:
            raise Failure(printable(f"{file!r} is a directory. Name a file, or use -r"), Exit.USAGE)
        if recursive and not is_a_folder and (file in ("", "-") or os.path.lexists(file)):
            raise Failure(printable(f"-r needs a folder, and {file!r} is none"), Exit.USAGE)
    return recursive


def put(folder: str, prefix: str, force: bool, dry_run: bool, as_json: bool) -> NoReturn:
    with open_store() as store, progress_bar("Storing") as advance:
        tell = _teller("store", dry_run and not as_json)
        report = store.put_folder(
            folder, prefix, force=force, dry_run=dry_run, on_result=tell, progress=advance
        )
    _finish(report, "Would store" if dry_run else "Stored", as_json, wrote=not dry_run)


def get(prefix: str, folder: str, dry_run: bool, as_json: bool) -> NoReturn:
    with open_store() as store, progress_bar("Reading") as advance:
        tell = _teller("get", dry_run and not as_json)
        report = store.get_folder(prefix, folder, dry_run=dry_run, on_result=tell, progress=advance)
    _finish(report, "Would get" if dry_run else "Got", as_json, wrote=False)


def rm(prefix: str, purge: bool, dry_run: bool, as_json: bool) -> NoReturn:
    with open_store() as store, progress_bar("Removing", unit="objects") as advance:
        tell = _teller("remove", dry_run and not as_json)
        report = store.rm_folder(
            prefix, purge=purge, dry_run=dry_run, on_result=tell, progress=advance
        )
    _finish(report, "Would remove" if dry_run else "Removed", as_json, wrote=not dry_run)


def _teller(verb: str, lists: bool) -> Callable[["FileResult"], None]:
    def tell(result: "FileResult") -> None:
        name = result.path or result.key
        if result.outcome == "skipped":
            warn(f"skipped {name!r}: {result.reason}")
        elif result.reason:
            # put -r names an object, and no file, only when that is in the way of one.
            failed_to = "replace" if verb == "store" and not result.path else verb
            warn(f"could not {failed_to} {name!r}: {result.reason}")
        elif lists and result.outcome == "done":
            click.echo(f"{result.size:>13} {printable(result.key)}")

    return tell


def _finish(report: "FolderReport", verb: str, as_json: bool, *, wrote: bool) -> NoReturn:
    if as_json:
        print_json(asdict(report))
    else:
        rest = {
            "unchanged": report.unchanged,
            "skipped": len(report.skipped),
            "failed": len(report.failed),
        }
        counts = "".join(f"; {count:,} {what}" for what, count in rest.items() if count)
        click.echo(f"{verb} {counted(report.done, 'object')}, {format_size(report.size)}{counts}.")
    if report.degraded:
        warn("the store is degraded. Mend the nodes named above, then run `coopmsr repair --deep`")
    if any(result.outcome == "lost" for result in report.failed):
        sys.exit(Exit.DATA_LOST)
    if report.failed:
        sys.exit(Exit.FAILED)
    sys.exit(Exit.DEGRADED if report.degraded and wrote else Exit.HEALTHY)
