"""The servers that the demo and the tests run, as conda-forge builds them."""

import asyncio
import fcntl
import os
import shutil
from pathlib import Path

import click

from coopmsr_cli._exit import Failure
from coopmsr_cli._output import printable

_PACKAGES = {
    "weed": ("seaweedfs", "4.18"),
    "rclone": ("rclone", "1.73.3"),
    "restic": ("restic", "0.18.1"),
    "minio": ("minio-server", "2025.01.20.14.49.07"),
    "garage": ("garage", "2.2.0"),
}


def find_program(name: str) -> str:
    """A `weed` on PATH, or else the pinned build in the user's cache, fetched on first use.

    The rclone on PATH is not used, since Debian's is too old to serve S3.
    """
    if name == "weed" and (found := shutil.which(name)):
        return os.path.abspath(found)
    package, version = _PACKAGES[name]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "coopmsr").absolute()
    prefix = cache / f"{package}-{version}"
    program, complete = prefix / "bin" / name, prefix / ".complete"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (complete.exists() and program.exists()):
            shutil.rmtree(prefix, ignore_errors=True)
            _fetch(name, prefix)
            complete.touch()
    return str(program)


def _fetch(name: str, prefix: Path) -> None:
    package, version = _PACKAGES[name]
    try:
        import rattler
    except ImportError:
        raise Failure(f"`{name}` is not installed. Run: pip install 'coopmsr[demo]'") from None
    place = printable(str(prefix))
    click.echo(f"Fetching {package} {version} from conda-forge into {place}.", err=True)
    downloads = prefix / "downloads"

    async def install() -> None:
        records = await rattler.solve(
            ["conda-forge"],
            [f"{package} =={version}"],
            gateway=rattler.Gateway(cache_dir=downloads / "index"),
            virtual_packages=rattler.VirtualPackage.detect(),
        )
        await rattler.install(records, prefix, downloads / "packages", show_progress=False)

    try:
        asyncio.run(install())
    except Exception as error:  # rattler's errors share no base class.
        cause = printable(" ".join(str(error).split()))
        raise Failure(f"cannot fetch {package} {version} from conda-forge: {cause}") from None
    finally:
        shutil.rmtree(downloads, ignore_errors=True)


if __name__ == "__main__":  # `make test` fetches here, where the notice is not captured.
    for wanted in _PACKAGES:
        find_program(wanted)
