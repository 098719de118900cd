"""Option types, and the options that several commands share."""

import re
from collections.abc import Callable
from typing import TypeVar

import click

F = TypeVar("F", bound=Callable[..., object])


def size(text: str) -> int:
    from coopmsr_s3 import ArgumentError, parse_size

    try:
        return parse_size(str(text))
    except ArgumentError as error:
        raise click.BadParameter(str(error)) from None


def rate(text: str) -> int:
    return size(str(text).removesuffix("/s"))


def duration(text: str) -> float:
    """Seconds, from `90s`, `15m`, `1.5h`, `7d` or `0`."""
    if text == "0":
        return 0
    number, unit = _match(r"(\d{1,9}(?:\.\d{1,9})?) ?([smhd])", text, "a duration like 15m or 2h")
    return float(number) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[unit]


def byte_range(text: str) -> tuple[int, int | None]:
    """An offset and a length, from a range as HTTP writes it."""
    example = "a range like 0-1023, 1024- or -500"
    first, last = _match(r"(\d{0,20})-(\d{0,20})", text, example)
    if first and not last:
        return int(first), None
    if first and int(last) >= int(first):
        return int(first), int(last) - int(first) + 1
    if not first and last and int(last):
        return -int(last), None
    raise click.BadParameter(f"{text!r} is not {example}")


def subset(text: str) -> tuple[int, int]:
    part, parts = _match(r"(\d{1,9})/(\d{1,9})", text, "a subset like 2/7")
    return int(part), int(parts)


def shape(text: str) -> tuple[int, int]:
    k, m = _match(r"(\d{1,9})\s*\+\s*(\d{1,9})", text, "data nodes + parity nodes, such as 8+4")
    return int(k), int(m)


def pin(text: str) -> tuple[int, str]:
    node, worker = _match(r"(\d{1,9})=(.+)", text, "NODE=WORKER, like 3=rack-b")
    return int(node), worker


def node_list(text: str) -> tuple[int, ...]:
    _match(r"\d{1,9}(?: *, *\d{1,9})*", text, "a node's number, or several like 2,5")
    return tuple(map(int, text.split(",")))


def _match(pattern: str, text: str, example: str) -> tuple[str, ...]:
    if not (match := re.fullmatch(pattern, text.strip())):
        raise click.BadParameter(f"{text!r} is not {example}")
    return match.groups()


def _remember_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        context.meta["coopmsr.config"] = path


# It may stand before the command's name or after it.
config_option = click.option(
    "-c",
    "--config",
    type=click.Path(dir_okay=False, readable=False),
    expose_value=False,
    callback=_remember_config,
    help="The store's config file.  [default: $COOPMSR_CONFIG]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")


def cluster_options(command: F) -> F:
    """Of a job that rebuilds shards."""
    for option in (
        click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
        click.option("--workers", type=int, metavar="N", help="Run on N local Dask workers."),
        click.option("--limit-rate", type=rate, help="Cap the job's downloads, as in 50MB/s."),
    ):
        command = option(command)
    return command
