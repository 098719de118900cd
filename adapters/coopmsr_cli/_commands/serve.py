"""The command that starts the S3 gateway."""

import logging
import os
import re
import time
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import click

from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._opening import config_path, explained_failures
from coopmsr_cli._options import config_option, size
from coopmsr_cli._output import printable, warn

if TYPE_CHECKING:
    import ssl

_ADDRESS = re.compile(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.-]*):)?([0-9]{1,5})", re.ASCII)
KEY_VARIABLES = ("COOPMSR_ACCESS_KEY", "COOPMSR_SECRET_KEY")
_PEM_FILE = click.Path(exists=True, dir_okay=False)


@click.command()
@click.option(
    "--listen",
    metavar="HOST:PORT",
    default="127.0.0.1:9000",
    show_default=True,
    help="With no host, 127.0.0.1. Port 0 takes any that is free.",
)
@click.option("--tls-cert", type=_PEM_FILE, help="Serve HTTPS with this certificate, in PEM.")
@click.option("--tls-key", type=_PEM_FILE, help="Its key, unless that is in the same file.")
@click.option(
    "--memory",
    type=size,
    default="2GiB",
    show_default=True,
    help="For the data of all requests together. Those beyond it wait.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    metavar="N",
    default=1,
    show_default=True,
    help="Processes that serve. Each can keep about one core busy with small requests.",
)
@config_option
def serve(
    listen: str, tls_cert: str | None, tls_key: str | None, memory: int, workers: int
) -> None:
    """Serve the store as an S3 endpoint, where BUCKET/KEY is the store's key.

    Clients sign with the keys in COOPMSR_ACCESS_KEY and COOPMSR_SECRET_KEY. On SIGHUP it reads the
    config again.
    """
    address = _ADDRESS.fullmatch(listen.strip())
    if not address or int(address[2]) > 65535:
        raise Failure(printable(f"--listen takes HOST:PORT, not {listen!r}"), Exit.USAGE)
    host, port = address[1] or "127.0.0.1", int(address[2])
    if missing := [name for name in KEY_VARIABLES if not os.getenv(name, "").strip()]:
        raise Failure(f"set {' and '.join(missing)}, which clients will sign with", Exit.USAGE)
    config, tls = config_path(), _load_certificate(tls_cert, tls_key)
    try:
        import coopmsr_gateway
    except ImportError:
        raise Failure("the gateway is not installed. Run: pip install 'coopmsr[serve]'") from None

    def announce(port: int) -> None:
        click.echo(f"Serving S3 at {'https' if tls else 'http'}://{host}:{port}")
        if not tls and not re.fullmatch(r"127\.[\d.]+|localhost|\[::1\]", host):
            warn("without --tls-cert, anybody on the network can read the data that passes")

    _log_to_standard_error()
    _allow_many_sockets()
    with explained_failures():
        coopmsr_gateway.serve(
            config,
            host.strip("[]"),
            port,
            access_key=os.environ[KEY_VARIABLES[0]].strip(),
            secret_key=os.environ[KEY_VARIABLES[1]].strip(),
            memory=memory,
            tls=tls,
            on_listening=announce,
            workers=workers,
        )


def _load_certificate(certificate: str | None, key: str | None) -> "ssl.SSLContext | None":
    import ssl

    if not certificate:
        if key:
            raise Failure("--tls-key needs --tls-cert", Exit.USAGE)
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        advice = "It needs a certificate and its own unencrypted key, in PEM"
        cause = printable(f"cannot use {certificate}: {error.strerror}. {advice}")
        raise Failure(cause, Exit.USAGE) from None
    return context


class _AfterTheTime(logging.Formatter):
    """Spells the time out once a second, and not for each request."""

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record) if record.exc_info else record.getMessage()
        return f"{_spell_time(int(record.created))} {text}"


@lru_cache(1)
def _spell_time(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S%z", time.localtime(second))


def _log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_AfterTheTime())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("coopmsr_gateway").setLevel(logging.INFO)
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False


def _allow_many_sockets() -> None:
    """The usual soft limit of 1,024 is less than the clients and the nodes may take."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
