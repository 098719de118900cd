"""The command group. Command modules import what is slow to load only when they run."""

import click


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted or context.resilient_parsing:
        return
    from coopmsr import __version__, active_kernel

    click.echo(f"coopmsr {__version__} (kernel: {active_kernel()})")
    context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the kernel in use.",
)
def main() -> None:
    """Store files across S3 nodes, and repair lost nodes while reading the least."""
