"""The command group. Command modules import what is slow to load only when they run."""

import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from typing import Any

import click

from coopmsr_cli._commands.completion import completion
from coopmsr_cli._commands.init import init
from coopmsr_cli._commands.objects import get, ls, put, rm
from coopmsr_cli._commands.rebalance import rebalance
from coopmsr_cli._commands.serve import serve
from coopmsr_cli._commands.swift import swift
from coopmsr_cli._commands.upkeep import check, gc, repair, status
from coopmsr_cli._demo.command import demo
from coopmsr_cli._exit import Exit, Failure
from coopmsr_cli._explain.command import explain
from coopmsr_cli._options import config_option
from coopmsr_cli._streams import guarded_streams


def _suspend(*_: object) -> None:
    """Ctrl-Z must not leave a folder node locked."""
    release = getattr(sys.modules.get("coopmsr_s3"), "folders_released", nullcontext)
    with release():
        signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTSTP)
        signal.signal(signal.SIGTSTP, _suspend)


_HANDLERS: dict[signal.Signals, Callable[..., object]] = {
    # As for Ctrl-C, so that servers and temporary files are removed.
    signal.SIGTERM: signal.default_int_handler,
    signal.SIGHUP: signal.default_int_handler,
    signal.SIGTSTP: _suspend,
}


class _Group(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        with guarded_streams():
            return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with ExitStack() as stack:
            for number, handler in _HANDLERS.items():
                in_main_thread = threading.current_thread() is threading.main_thread()
                if in_main_thread and signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, handler)
                    stack.callback(signal.signal, number, signal.SIG_DFL)
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                raise Failure("interrupted", Exit.INTERRUPTED) from None


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted or context.resilient_parsing:
        return
    from coopmsr import __version__, active_kernel

    click.echo(f"coopmsr {__version__} (kernel: {active_kernel()})")
    context.exit()


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the kernel in use.",
)
@config_option
def main() -> None:
    """Store files across disks and S3 servers, and repair lost nodes while reading the least.

    \b
    Exit codes: 0 healthy, 1 failed, 2 wrong usage, 3 degraded, 4 data lost,
    5 refused by --if-absent or --if-match.
    """


for command in (put, get, ls, rm, init, status, check, repair, rebalance, gc):
    main.add_command(command)
for command in (serve, explain, demo, swift, completion):
    main.add_command(command)
