"""Run a Swift command with another swift.conf: launch.py SWIFT_CONF MODULE ARGUMENT...

Swift has no option for that path, and reads the file while it is being imported.
"""

import importlib
import sys

import swift.common.utils

_, swift.common.utils.SWIFT_CONF_FILE, module, *sys.argv[1:] = sys.argv
sys.exit(importlib.import_module(module).main())
