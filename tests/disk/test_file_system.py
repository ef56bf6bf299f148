"""The pool's file: its blocks, its name, and the file system that it is on."""

import contextlib
import os
import re
import time

import pytest

import harness
import stores
from disk import Disk, mounted, run
from harness import Code, MIB
from protos import admin
from stores import assert_checks_out


def free_bytes(folder):
    space = os.statvfs(folder)
    return space.f_bavail * space.f_frsize


def leave_free(folder, size):
    run("fallocate", "--length", free_bytes(folder) - size, folder / "ballast")


def test_a_pool_can_take_most_of_its_file_system(disk, start, rng):
    most = f"{free_bytes(disk.root) * 9 // 10 // MIB}MiB"
    values = stores.numbered(rng, range(100), 100)
    daemon = start()
    daemon.load(values)
    grown = disk.pool.run("pangolinctl", "-s", daemon.address, "grow", most)
    assert grown.returncode == 0, grown.stderr
    daemon.stop()
    daemon = start()
    assert daemon.contents() == values
    daemon.stop()

    disk.pool.path.unlink()
    disk.remount()  # XFS frees blocks in the background
    made = disk.pool.tool("create", "--size", most)
    assert made.returncode == 0, made.stderr
    start().put(b"key", b"value")


def test_a_sparse_copy_gets_its_blocks_at_open_or_is_refused(disk, start, filled):
    run("fallocate", "--punch-hole", "--offset", 40 * MIB, "--length", 8 * MIB, disk.pool.path)
    disk.remount()
    leave_free(disk.root, 4 * MIB)
    with pytest.raises(stores.Refused, match="disk is too full"):
        start()
    os.truncate(disk.root / "ballast", (disk.root / "ballast").stat().st_size - 8 * MIB)
    disk.remount()
    assert start().contents() == filled.values
    assert sum(extent.length for extent in disk.extents()) >= stores.POOL_BYTES


def check_a_sparse_copy(source, folder):
    copy = harness.Pool(folder, "file")
    run("cp", "--sparse=always", "--reflink=never", source.path, copy.path)
    run("sync", copy.path)
    leave_free(folder, 2 * MIB)
    blocks = copy.path.stat().st_blocks
    assert blocks * 512 < stores.POOL_BYTES // 2
    assert " 0 faults" in assert_checks_out(copy)
    assert copy.path.stat().st_blocks == blocks


def test_check_of_a_sparse_copy_fills_nothing(disk, filled, scratch):
    with mounted(scratch / "small", "-t", "tmpfs", "-o", "size=32m", "tmpfs") as folder:
        check_a_sparse_copy(disk.pool, folder)
    (disk.root / "copy").mkdir()
    check_a_sparse_copy(disk.pool, disk.root / "copy")


@pytest.mark.parametrize("fate", ["deleted", "replaced", "moved"])
def test_a_pool_that_loses_its_name_stops_writes_and_is_backed_up(disk, start, scratch, rng, fate):
    daemon = start()
    values = stores.numbered(rng, range(100), 1000)
    daemon.load(values)
    other = disk.root / "other"
    other.touch()
    {"deleted": disk.pool.path.unlink,
     "replaced": lambda: other.replace(disk.pool.path),
     "moved": lambda: disk.pool.path.replace(other)}[fate]()
    daemon.wait_for_log(f"was {fate}")
    assert stores.is_read_only(daemon)
    with harness.fails_with(Code.UNAVAILABLE, f"was {fate}"):
        daemon.put(b"doomed", b"")
    assert daemon.contents() == values

    restored = harness.Pool(scratch, "file")
    for command in (("pangolinctl", "-s", daemon.address, "backup", scratch / "backup"),
                    ("pangolin-pool", "restore", scratch / "backup", restored.path)):
        done = restored.run(*command)
        assert done.returncode == 0, done.stderr
    assert start(restored).contents() == values


def test_an_outage_is_not_taken_for_a_removal(disk, start, filled):
    daemon = start()
    disk.fail_everywhere("r")
    time.sleep(1.5)
    disk.heal()
    harness.wait_until(lambda: daemon.status().health == admin.HEALTH_OK)
    daemon.put(b"key", b"value")


@contextlib.contextmanager
def on_disk(scratch, file_system, **options):
    with Disk(scratch, file_system, **options) as disk:
        yield disk.root


@contextlib.contextmanager
def on_overlay(scratch, *options):
    with on_disk(scratch, "ext4") as root:
        layers = [root / name for name in ("lowerdir", "upperdir", "workdir")]
        for layer in layers:
            layer.mkdir()
        words = ",".join([*(f"{layer.name}={layer}" for layer in layers), *options])
        with mounted(scratch / "merged", "-t", "overlay", "-o", words, "overlay") as folder:
            yield folder


FILE_SYSTEMS = {
    "ext4": (lambda at: on_disk(at, "ext4"), "^$"),
    "xfs": (lambda at: on_disk(at, "xfs"), "^$"),
    "ext4-no-journal": (lambda at: on_disk(at, "ext4", mkfs_options=["-O", "^has_journal"]),
                        "^ext4 has no journal"),
    "ext4-nobarrier": (lambda at: on_disk(at, "ext4", mount_options=["nobarrier"]),
                       "^ext4 is mounted with nobarrier"),
    "ext3": (lambda at: on_disk(at, "ext3"), "^ext3 has not been tested"),
    "btrfs": (lambda at: on_disk(at, "btrfs"), "^btrfs copies on write"),
    "tmpfs": (lambda at: mounted(at / "in", "-t", "tmpfs", "tmpfs"), "^tmpfs is memory"),
    "ramfs": (lambda at: mounted(at / "in", "-t", "ramfs", "ramfs"), "^ramfs is memory"),
    "overlay": (on_overlay, "^overlay has not been tested[^;]*$"),
    "overlay-volatile": (lambda at: on_overlay(at, "volatile"), "^overlay .* with .*volatile"),
}


@pytest.mark.parametrize("name", FILE_SYSTEMS)
def test_status_and_the_log_name_what_a_file_system_lacks(start_on, scratch, name):
    mount, pattern = FILE_SYSTEMS[name]
    with mount(scratch) as folder:
        # With no capability, root can read no more of the kernel's files than anybody can.
        daemon = start_on(harness.Pool(folder, "file"), wrapper=["setpriv", "--bounding-set=-all"])
        try:
            daemon.put(b"key", b"value")
            warning = daemon.status().file_system_warning
        finally:
            daemon.stop()
    assert re.search(pattern, warning)
    assert warning in daemon.log()


@pytest.mark.parametrize("disk", ["xfs"], indirect=True)
def test_a_reflink_copy_on_xfs_is_warned_of(disk, start, filled):
    run("cp", "--reflink=always", disk.pool.path, disk.root / "copy")
    assert re.search("^xfs shares .* copies on write", start().status().file_system_warning)
