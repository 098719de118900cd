"""Add and remove the `.pth` file that makes our `ec_type` names known in every Swift process."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from importlib import resources
from pathlib import Path

_PROBE = "from pyeclib.ec_iface import ECDriver; ECDriver(k=2, m=1, ec_type='coop_msr').encode(b'')"


class HookError(Exception):
    """The hook could not be changed, or would not work."""


def hook_path() -> Path:
    return Path(sysconfig.get_path("purelib")) / "coopmsr_swift_hook.pth"


def enable() -> None:
    """Write the hook, and keep it only if a fresh interpreter can then build our driver."""
    path = hook_path()
    existed = path.exists()
    try:
        _write_atomically(path, _hook_text(path))
    except OSError as error:
        raise _cannot("write", path, error) from None

    if cause := probe():
        if not existed:
            disable()
        raise HookError(
            f"{sys.executable} cannot use coop_msr: {cause}\n"
            "Install 'coopmsr[pyeclib]' in the environment that runs Swift, and run this there."
        )


def probe() -> str | None:
    """Why a fresh interpreter cannot build our driver, if it cannot."""
    # From the root, so that nothing in the current directory stands in for what is installed.
    command = [sys.executable, "-c", _PROBE]
    result = subprocess.run(command, cwd="/", capture_output=True, text=True, errors="replace")
    if result.returncode == 0:
        return None
    return (result.stderr.strip().splitlines() or [f"exit status {result.returncode}"])[-1]


def disable() -> bool:
    """Remove the hook. Return whether there was one."""
    path = hook_path()
    try:
        path.unlink()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise _cannot("remove", path, error) from None
    return True


def _hook_text(path: Path) -> str:
    source = resources.files(__package__).joinpath("_startup.py").read_text("utf-8")
    # `site` runs a line that starts with "import", and decodes the file by the locale: use ASCII.
    namespace = {"__name__": "coopmsr_swift_hook", "__file__": str(path)}
    return (
        "# Written by `coopmsr swift enable`, removed by `coopmsr swift disable`.\n"
        f"import sys; exec({source!a}, {namespace!a})\n"
    )


def _write_atomically(path: Path, text: str) -> None:
    """An interpreter that starts meanwhile, or after a power cut, must not see half a line."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".coopmsr-")
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        os.chmod(temporary, 0o644)  # Swift runs as another user
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _cannot(verb: str, path: Path, error: OSError) -> HookError:
    return HookError(
        f"cannot {verb} {path}: {error.strerror}\n"
        "Run this as the user who owns the Python environment."
    )
