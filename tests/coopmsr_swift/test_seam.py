"""The reconstructor's start-up, with parts of the real Swift changed as a release might."""

import subprocess
import sys

import pytest

from tests.coopmsr_swift.cluster import OURS, STOCK


def start(change, module=OURS):
    code = (
        "import swift.common.swob, swift.obj.reconstructor as module\n"
        f"Daemon = module.ObjectReconstructor\n{change}\n"
        f"from {module} import main; main()"
    )
    command = [sys.executable, "-c", code, "--help"]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_flags_are_those_of_the_stock_command():
    ours = start("")
    assert ours.returncode == 0, ours.stderr
    assert "--partitions" in ours.stdout
    if "cannot import name 'main'" not in (stock := start("", STOCK)).stderr:
        assert ours.stdout == stock.stdout


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("del module.RebuildingECDiskFileStream", "RebuildingECDiskFileStream.reader is missing"),
        ("del swift.common.swob.MAX_RANGES", "MAX_RANGES is missing"),
        (
            "Daemon.reconstruct_fa = lambda self, job, node, df, hint=None: None",
            "reconstruct_fa takes (self, job, node, df, hint=None), not (self, job, node, df)",
        ),
        ("Daemon._sync = lambda self, job, begin: None", "_sync no longer uses ssync_sender"),
        ("Daemon._get_part_jobs = lambda self: []", "no longer uses local_dev, reconstruct_fa"),
    ],
)
def test_a_changed_seam_is_refused_by_name(change, named):
    result = start(change)
    assert result.returncode == 1
    assert named in result.stderr
    assert "Run swift-object-reconstructor instead" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_missing_swift_is_named():
    code = f"import sys; sys.modules['swift'] = None; from {OURS} import main; main()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 1
    assert "has no swift. Install coopmsr in the environment that runs Swift" in result.stderr
