"""Disks that really are full, read-only or unmounted: each is a tmpfs in a namespace of our own."""

import errno
import functools
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from coopmsr_s3 import UnavailableError
from coopmsr_s3._node.folder.room import KEPT_BACK
from tests.coopmsr_s3.node.folder.support import overwrite
from tests.coopmsr_s3.site import FolderSite, content

_ALONE = ["unshare", "--map-root-user", "--mount"]
ROOM = 3 << 20


def with_own_mounts(test):
    @functools.wraps(test)
    def run(tmp_path):
        probe = [*_ALONE, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
        if subprocess.run(probe, capture_output=True).returncode:
            pytest.skip("this user cannot mount a tmpfs in a namespace")
        call = f"import {__name__} as t; t.{test.__name__}.__wrapped__(t.Path({str(tmp_path)!r}))"
        command = [*_ALONE, sys.executable, "-c", call]
        root = Path(__file__).parents[4]
        done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr

    return run


def mount(*arguments):
    subprocess.run(["mount", *arguments], check=True)


def on_own_disks(root):
    class OnDisks(FolderSite):
        def folder(self, node):
            return root / f"disk-{node}" / "coopmsr"

    for node in range(4):
        (disk := root / f"disk-{node}").mkdir()
        mount("-t", "tmpfs", "-o", f"size={KEPT_BACK + (2 << 20) + ROOM}", "tmpfs", disk)
    return closing(OnDisks(root, k=2, m=2, construction="rs", stripe_size="1MiB"))


def fill_to_the_last_byte(disk):
    with open(disk / "other", "ab", buffering=0) as file, pytest.raises(OSError) as caught:
        while True:
            file.write(bytes(1 << 20))
    assert caught.value.errno == errno.ENOSPC


def states(site):
    return [node.state for node in site.store.status().nodes]


@with_own_mounts
def test_a_store_that_has_filled_itself_can_delete(tmp_path):
    with on_own_disks(tmp_path) as site:
        for size in (500_000, 50_000):  # In files, and in the index.
            keys = []
            with pytest.raises(UnavailableError, match="is full"):
                for number in range(1000):
                    site.put(f"{size}/{number}", content(size))
                    keys.append(f"{size}/{number}")
            assert len(keys) * size / 2 > 0.7 * ROOM
            site.reopen()
            assert site.get(keys[0]) == content(size)
            overwrite(site.layout(0).index, 0, b"damage")  # The new index takes up room too.
            site.reopen()
            assert site.store.repair().nodes[0].state == "ok"
            assert os.path.exists(site.layout(0).damaged_index)
            for key in keys:
                assert not site.store.rm(key).degraded
            assert site.store.gc(keep_replaced=0).bytes_deleted > len(keys) * size
            assert not os.path.exists(site.layout(0).damaged_index)
        assert not site.put("again", content(2 << 20)).degraded


@with_own_mounts
def test_so_can_one_whose_disks_another_program_has_filled(tmp_path):
    with on_own_disks(tmp_path) as site:
        objects = {f"key {number}": content(60_000 * number) for number in range(5)}
        for key, data in objects.items():
            site.put(key, data)
        site.reopen()
        for key in reversed(objects):
            for node in range(site.n):
                fill_to_the_last_byte(site.folder(node).parent)
            assert site.get(key) == objects[key]
            with pytest.raises(UnavailableError, match="is full"):
                site.store.rm(key)
            site.store.rm(key, purge=True)
        assert site.snapshot(0)[0].keys() == {"coopmsr-node"}


@with_own_mounts
def test_one_bad_disk_is_that_nodes_problem(tmp_path):
    with on_own_disks(tmp_path) as site:
        disk, data = site.folder(1).parent, content(200_000)
        site.put("first", data)
        assert not site.store.status().problems  # No two share a device.

        fill_to_the_last_byte(disk)
        (problem,) = site.put("while full", data).problems
        assert problem.nodes == (1,) and "is full" in problem.message
        assert states(site) == ["ok", "full", "ok", "ok"]
        os.unlink(disk / "other")
        assert site.store.repair().health == "healthy"

        site.reopen()
        mount("-o", "remount,ro", disk)
        assert (states(site)[1], site.store.status().health) == ("failing", "degraded")
        (problem,) = site.put("while read-only", data).problems
        assert problem.nodes == (1,) and "read-only file system" in problem.message
        site.empty(0, 2)
        assert site.get("first") == data  # It still serves what it has.
        mount("-o", "remount,rw", disk)
        site.put("first", data)
        site.store.rm("while read-only")
        assert site.store.repair().health == "healthy"

        subprocess.run(["umount", "--lazy", disk], check=True)  # The store has it open.
        (problem,) = site.put("while unmounted", data).problems
        assert problem.nodes == (1,) and "has no such folder" in problem.message
        assert site.store.repair().nodes[1].state == "unreachable"
        assert os.listdir(disk) == []
