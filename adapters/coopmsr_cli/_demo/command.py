"""`coopmsr demo`."""

import click

from coopmsr_cli._options import node_list


@click.command()
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False))
@click.option(
    "--lost",
    type=node_list,
    default="4,5",
    show_default=True,
    metavar="A,B",
    help="The two nodes to empty, from 0 to 6.",
)
def demo(file: str | None, lost: tuple[int, ...]) -> None:
    """Store a file on a throwaway S3 server, lose two nodes, and repair them.

    FILE defaults to an archive of Python's standard library. The server is SeaweedFS on
    127.0.0.1: the `weed` on your PATH, or else one that the `demo` extra fetches from conda-forge.
    """
    if len(lost) != 2 or lost[0] == lost[1] or max(lost) > 6:
        raise click.BadParameter("give two different nodes from 0 to 6", param_hint="--lost")

    from coopmsr_cli._demo.steps import run_demo

    run_demo(file, lost)
