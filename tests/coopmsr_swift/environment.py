"""A throwaway Python environment, so that tests never put the hook in the one they run in."""

import importlib.util
import subprocess
import venv
from pathlib import Path


class Environment:
    """A virtual environment that sees our packages and their dependencies, but no `.pth` hook."""

    def __init__(self, directory):
        venv.create(directory, symlinks=True)
        self.python = Path(directory) / "bin" / "python"
        (self.site_packages,) = Path(directory).glob("lib/python*/site-packages")
        # Ours first, as pip's come before a distribution's.
        packages = ["coopmsr", "coopmsr_swift", "coopmsr_cli", "click", "pyeclib", "swift"]
        homes = [Path(importlib.util.find_spec(name).origin).parents[1] for name in packages]
        self.paths_file = self.site_packages / "packages.pth"
        self.paths_file.write_text("".join(f"{home}\n" for home in dict.fromkeys(homes)))

    def run(self, code, *arguments, flags=()):
        command = [self.python, *flags, "-c", code, *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, cwd="/")

    def coopmsr(self, *arguments):
        return self.run("from coopmsr_cli._main import main; main()", *arguments)
