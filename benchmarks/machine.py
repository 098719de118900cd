"""Names the machine, since no figure means much without it."""

import os
import platform
import re
from pathlib import Path

from coopmsr import active_kernel


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = model[1] if model else platform.machine()
    return f"{cpu}, {os.cpu_count()} cores; kernel {active_kernel()}"
