"""Run a Swift command with another swift.conf: launch.py SWIFT_CONF MODULE ARGUMENT...

Swift has no option for that path, and reads the file while it is being imported.
"""

import importlib
import os
import sys

os.environ["EVENTLET_NO_GREENDNS"] = "yes"  # a quarter of the start, and no name is looked up

from swift.common import utils


def run(name):
    module = importlib.import_module(name)
    if hasattr(module, "main"):
        sys.exit(module.main())

    # Older releases keep their commands in scripts, which Debian ships only with running services.
    _, kind, program = name.replace(".obj.", ".object.").split(".")
    if program == "server":
        from swift.common.wsgi import run_wsgi

        config, options = utils.parse_options()
        callback = getattr(module, "global_conf_callback", None)
        extra = {"global_conf_callback": callback} if callback else {}
        sys.exit(run_wsgi(config, f"{kind}-server", **options, **extra))
    else:
        from coopmsr_swift._reconstructor import run_daemon_command

        run_daemon_command(getattr(module, f"Object{program.title()}"))


if __name__ == "__main__":
    _, utils.SWIFT_CONF_FILE, name, *sys.argv[1:] = sys.argv
    run(name)
