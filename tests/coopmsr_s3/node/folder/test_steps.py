"""The order of a request's steps on the disk, and a crash, an error or a hang at each of them."""

import errno
import os
import secrets
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from coopmsr_s3._node.folder import bucket as folder_bucket
from coopmsr_s3._node.folder.bucket import LARGEST_IN_INDEX, FolderBucket
from coopmsr_s3._node.folder.layout import Layout
from tests.coopmsr_s3.conftest import quick_folder
from tests.coopmsr_s3.node.folder.stepping import FOR_GOOD, HANG, KILL, body, stepper
from tests.coopmsr_s3.node.folder.support import body_files, contents, overwrite
from tests.coopmsr_s3.site import ignore

LARGE = LARGEST_IN_INDEX + 1
HELD = {"shards/large": body(LARGE), "shards/small": body(5000), "shards/empty": b""}
CHANGES = {
    "first small write": ({}, ("write", "new", 100)),
    "first large write": ({}, ("write", "new", LARGE)),
    "small write": (HELD, ("write", "new", 9000)),
    "large write": (HELD, ("write", "new", (1 << 20) + 1)),
    "large over large": (HELD, ("write", "shards/large", LARGE + 1)),
    "small over large": (HELD, ("write", "shards/large", 1)),
    "small deletion": (HELD, ("delete", "shards/small")),
    "large deletion": (HELD, ("delete", "shards/large")),
}
every_change = pytest.mark.parametrize("change", CHANGES)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with stepper(tmp_path_factory.mktemp("steps")) as run:
        yield run


@pytest.fixture
def new_folder(monkeypatch):
    """Returns the same path each time, holding these objects and nothing else."""
    monkeypatch.setattr(folder_bucket, "new_name", lambda: "00" + secrets.token_hex(11))
    with quick_folder() as root:
        folder = Path(root, "node")

        def make(held):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            with closing(FolderBucket(str(folder), 120)) as bucket:
                for path, content in held.items():
                    bucket.write(path, content, ignore)
            return folder

        yield make


def after(held, request):
    others = {path: content for path, content in held.items() if path != request[1]}
    return others | ({request[1]: body(request[2])} if request[0] == "write" else {})


def unsynced(steps):
    """What a power cut after these steps could undo."""
    dirty = set()
    for kind, path in steps:
        if kind == "sync":
            dirty.discard(("bytes", path))
            dirty -= {("name", name) for _, name in dirty if os.path.dirname(name) == path}
        elif kind == "write":
            dirty.add(("bytes", path))
        elif kind in ("create", "rename"):
            dirty.add(("name", path))
    return dirty


def require_sound(folder, allowed):
    """The next process finds one of these states, gc frees the rest, and it takes a write."""
    with closing(FolderBucket(str(folder), 120)) as bucket:
        found = contents(bucket)
        assert found in allowed
        expected = bucket.free_leftovers(dry_run=True)
        assert bucket.free_leftovers(dry_run=False) == expected
        assert len(body_files(folder)) == sum(len(data) >= LARGE for data in found.values())
        bucket.write("next", b"next", ignore)
        assert contents(bucket) == found | {"next": b"next"}
        assert bucket.inspect().fault is None and os.listdir(folder) == ["format-1"]
    return found, expected.files


@every_change
def test_a_change_is_on_the_disk_before_it_is_acknowledged(run, new_folder, change):
    held, request = CHANGES[change]
    layout = Layout(str(new_folder(held)))
    steps, answer = run(layout.folder, request)
    assert answer == "done" and unsynced(steps) == set()

    # The index names a file only once that is safe, and a file goes only once the index is.
    first_change = steps.index(("write", layout.index))
    assert unsynced(steps[:first_change]) == set()
    assert not [s for s in steps[first_change:] if s[0] == "write" and layout.bodies in s[1]]
    for at, (kind, _) in enumerate(steps):
        if kind in ("unlink", "rename"):
            assert unsynced(steps[:at]) == set()
            assert kind == "rename" or ("sync", layout.index) in steps[:at]
    is_large = request[0] == "write" and request[2] >= LARGE
    assert any(kind == "write" and layout.bodies in path for kind, path in steps) == is_large


def test_a_new_folder_is_on_the_disk_with_its_parents(run, new_folder):
    top = new_folder({})
    steps, answer = run(top / "node", ["create"])
    assert (answer, steps) == ("done", [("create", f"{top}/node"), ("sync", str(top))])


@every_change
def test_kill_at_each_step(run, new_folder, change):
    held, request = CHANGES[change]
    states, outcomes, leftovers, step = [held, after(held, request)], [], 0, 0
    while run(folder := new_folder(held), request, KILL, step).answer is None:
        if held:  # Whoever undoes the crash leaves the journal its room.
            assert run(folder, ("read", "shards/empty", 0)).answer == "done"
            assert os.path.getsize(Layout(str(folder)).journal) == 2 << 20
        found, freed = require_sound(folder, states)
        outcomes.append(states.index(found))
        leftovers, step = leftovers + freed, step + 1
    assert outcomes == sorted(outcomes) and set(outcomes) == {0, 1}
    assert bool(leftovers) == ("large" in change)


@pytest.mark.parametrize(
    ("change", "fault", "last", "cause"),
    [
        ("large over large", errno.EIO, None, "failing disk|damaged index"),
        ("first large write", errno.EIO, FOR_GOOD, "failing disk|damaged index"),
        ("large over large", errno.ENOSPC, FOR_GOOD, "is full"),
        ("small write", errno.EDQUOT, FOR_GOOD, "is full"),
        ("small deletion", errno.EROFS, FOR_GOOD, "read-only"),
    ],
    ids=["one error", "errors", "no space", "quota", "read-only"],
)
def test_an_error_at_each_step_is_named(run, new_folder, change, fault, last, cause):
    held, request = CHANGES[change]
    failures = 0
    for step in range(len(run(new_folder(held), request).steps)):
        answer = run(folder := new_folder(held), request, fault, step, last).answer
        if answer != "done":
            assert any(words in answer for words in cause.split("|")), step
            failures += 1
        Path(Layout(str(folder)).damage_note).unlink(missing_ok=True)  # Of a read that failed.
        require_sound(folder, [after(held, request), *[held] * (answer != "done")])
    assert failures > 10


@pytest.mark.parametrize(
    "request_", [CHANGES["large over large"][1], ("read", "shards/large", LARGE)]
)
def test_a_hang_at_any_kind_of_step_is_named(run, new_folder, request_):
    steps = run(new_folder(HELD), request_).steps
    kinds = {(kind, "bodies" in path): at for at, (kind, path) in enumerate(steps)}
    assert ("read" if request_[0] == "read" else "sync", True) in kinds
    for step in kinds.values():
        assert "has a disk that hangs" in run(new_folder(HELD), request_, HANG, step).answer


def test_kill_at_each_step_of_mending(run, new_folder):
    def damaged():
        overwrite(Layout(str(folder := new_folder(HELD))).index, 0, bytes(4096))
        return folder

    steps, answer = run(damaged(), ["mend"])
    swap = next(at for at, (kind, _) in enumerate(steps) if kind == "rename")
    left = {(kind, os.path.basename(path)) for kind, path in unsynced(steps[:swap])}
    assert answer == "done" and left <= {("bytes", "index.sqlite")}  # That is the old one.
    for step in range(len(steps)):
        folder = damaged()
        assert run(folder, ["mend"], KILL, step).answer is None
        with closing(FolderBucket(str(folder), 120)) as bucket:
            bucket.mend(ignore)
        require_sound(folder, [HELD])
        assert not os.path.exists(Layout(str(folder)).new_index)
