"""`coopmsr swift enable`, `disable` and `status`."""

from pathlib import Path

import click

from coopmsr_cli._exit import Failure
from coopmsr_cli._output import counted, printable


@click.group()
def swift() -> None:
    """Make the coop_msr types known to OpenStack Swift, and check the set-up."""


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


@swift.command()
@click.option(
    "--swift-dir",
    type=click.Path(path_type=Path, readable=False),
    default="/etc/swift",
    show_default=True,
    help="The folder of swift.conf and the object servers' configs.",
)
def status(swift_dir: Path) -> None:
    """Say whether the hook, the policies and the filter are in place on this machine.

    It reads the configs and the rings, and asks no running service. It exits 1 with the cure for
    whatever is missing.
    """
    from coopmsr_swift._status import findings

    problems = 0
    for finding in findings(swift_dir):
        verdict = "FAIL" if finding.cure else "ok"
        click.echo(f"{verdict:<6}{finding.subject:<8}{printable(finding.text)}")
        if finding.cure:
            click.echo(f"{'':<14}{finding.cure}")
            problems += 1
    if problems:
        raise Failure(f"{counted(problems, 'problem')} in this machine's set-up")
