"""`coopmsr swift enable` and `disable`."""

import click

from coopmsr_cli._exit import Failure
from coopmsr_cli._output import printable


@click.group()
def swift() -> None:
    """Make the coop_msr types known to OpenStack Swift."""


@swift.command()
def enable() -> None:
    """Add the start-up hook to this Python environment.

    Every program in it that uses pyeclib can then use ec_type = coop_msr. Run this on each proxy
    and storage node, before swift.conf names that type.
    """
    from coopmsr_swift import _hook

    try:
        _hook.enable()
    except _hook.HookError as error:
        raise Failure(str(error)) from None
    click.echo(f"Enabled: {printable(str(_hook.hook_path()))}")
    click.echo("Swift services pick it up when they next start.")


@swift.command()
def disable() -> None:
    """Remove the start-up hook from this Python environment.

    Swift will not start again while swift.conf has a coop_msr policy.
    """
    from coopmsr_swift import _hook

    try:
        removed = _hook.disable()
    except _hook.HookError as error:
        raise Failure(str(error)) from None
    if removed:
        click.echo("Disabled. Swift will not start while swift.conf has a coop_msr policy.")
    else:
        click.echo("The hook was not enabled in this environment.")
