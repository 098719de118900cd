"""`coopmsr-swift-reconstructor`: Swift's reconstructor command, with our daemon class inside."""

import sys
from optparse import OptionParser

import coopmsr
from coopmsr_swift._seam import TESTED_VERSIONS, missing_package, seam_changes

_NAME = "coopmsr-swift-reconstructor"


def main() -> None:
    if package := missing_package():
        sys.exit(
            f"{_NAME}: {sys.executable} has no {package}. "
            "Install coopmsr in the environment that runs Swift."
        )
    coopmsr.register()  # before Swift is imported, which is when it reads its policies

    import swift

    if changes := seam_changes():
        sys.exit(
            f"{_NAME}: cannot run on Swift {swift.__version__}, whose internals differ from "
            f"those of the versions tested ({', '.join(TESTED_VERSIONS)}):\n"
            + "".join(f"  {change}\n" for change in changes)
            + "Run swift-object-reconstructor instead. It rebuilds the same archives, "
            "without the saving."
        )

    from swift.obj import reconstructor

    from coopmsr_swift._rebuilding.daemon import ObjectReconstructor
    from coopmsr_swift._rebuilding.sender import Sender

    reconstructor.ObjectReconstructor = ObjectReconstructor
    reconstructor.ssync_sender = Sender
    # Swift's own `main` parses the command line, so the flags are those of the installed version.
    if hasattr(reconstructor, "main"):
        reconstructor.main()
    else:
        run_daemon_command(ObjectReconstructor)


def run_daemon_command(daemon: type) -> None:
    """Before 2.34, Swift has this in a script, which need not be installed."""
    from swift.common.daemon import run_daemon
    from swift.common.utils import parse_options

    parser = OptionParser("%prog CONFIG [options]")
    for things in ("devices", "partitions"):
        help = f"with --once, work on these {things} alone, separated by commas"
        parser.add_option(f"-{things[0]}", f"--{things}", help=help)
    config, options = parse_options(parser=parser, once=True)
    run_daemon(daemon, config, **options)
