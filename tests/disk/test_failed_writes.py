"""After a failed write the kernel calls the page clean, and may later hand back the old one."""

import time

import pytest

import harness
import protos
import stores
from harness import Code, PAGE
from protos import admin, kv
from stores import WHOLE_POOL, assert_whole_on_disk


def test_a_failed_write_back_never_shows_older_bytes(disk, start, filled, rng):
    daemon = start()
    changed = stores.numbered(rng, range(2900, 3100), 1000)
    daemon.load(changed)
    values = filled.values | changed
    disk.fail("w", filled.layout.data)
    disk.write_back()
    daemon.try_scrub()  # it begins with a checkpoint
    assert disk.counts().failed_writes
    disk.heal()
    disk.reclaim(daemon)
    assert not daemon.unavailable(values)
    assert stores.is_read_only(daemon)
    with harness.fails_with(Code.UNAVAILABLE, "read-only"):
        daemon.put(b"one more", b"")
    daemon.kill()
    assert_whole_on_disk(disk, start, values)


@pytest.mark.parametrize("occasion", ["scrub", "stop"])
def test_the_first_restart_after_a_failed_sync_needs_no_reboot(disk, start, rng, occasion):
    """The blocks are new, and ext4 can leave those marked as unwritten whatever is written next."""
    daemon = start()
    values = stores.numbered(rng, range(300), 1000)
    daemon.load(values)
    disk.fail("w", WHOLE_POOL)
    disk.write_back()
    if occasion == "scrub":
        daemon.try_scrub()
        daemon.kill()
    else:
        daemon.terminate()
        assert daemon.process.returncode == 1
    assert disk.counts().failed_writes
    disk.heal()

    daemon = start()
    values |= stores.numbered(rng, range(300, 400), 1000)
    daemon.load(dict(list(values.items())[300:]))
    daemon.scrub()
    daemon.stop()
    assert_whole_on_disk(disk, start, values)


def test_a_write_whose_log_failed_keeps_the_outcome_that_a_restart_shows(disk, start, filled, rng):
    daemon = start()
    disk.fail("w", filled.layout.metadata, filled.layout.mirror)
    with harness.fails_with(Code.UNAVAILABLE):
        daemon.put(b"doubtful", rng.randbytes(3 * PAGE))
    daemon.kill()
    disk.heal()
    daemon = start()
    shown = daemon.value(b"doubtful")
    daemon.put(b"later", b"taken")
    disk.cut_power(rng)
    daemon.kill()
    disk.remount(heal=True)
    values = filled.values | {b"later": b"taken"} | ({b"doubtful": shown} if shown else {})
    assert_whole_on_disk(disk, start, values)


@pytest.mark.parametrize("kinds", ["w", "f"])
def test_a_file_system_that_gives_up_during_growth_loses_nothing(disk, start, filled, kinds):
    """XFS then fails every call, fstat too."""
    def grow(daemon):
        daemon.admin.Grow(admin.GrowRequest(pool_bytes=2 * stores.POOL_BYTES), harness.TIMEOUT)
    daemon = start()
    disk.fail_everywhere(kinds)
    with harness.fails_with(Code.UNAVAILABLE, "read-only"):
        grow(daemon)
    daemon.unavailable(filled.values)
    daemon.kill()
    disk.remount(heal=True)
    daemon = start()
    grow(daemon)
    daemon.stop()
    assert_whole_on_disk(disk, start, filled.values)


def test_every_request_of_a_group_whose_sync_fails_is_unavailable(disk, start):
    """The Txn holds only if the delete before it does. The log lands, so both may be found."""
    daemon = start(workers=1)
    daemon.load({b"A": b"1"})
    daemon.load({b"pad": b""})
    disk.hold_next_flush()
    slow = daemon.kv.Put.future(kv.PutRequest(key=b"pad", value=b"x"))
    harness.wait_until(lambda: disk.counts().held_flushes)
    delete = daemon.kv.Delete.future(kv.DeleteRequest(key=b"A"))
    time.sleep(0.3)
    txn = daemon.kv.Txn.future(
        kv.TxnRequest(operations=[protos.check(b"A", 0), protos.put(b"B", b"written")]))
    time.sleep(0.3)
    disk.fail_everywhere("f")
    disk.release()
    assert slow.code() in (Code.OK, Code.UNAVAILABLE)
    assert (delete.code(), txn.code()) == (Code.UNAVAILABLE, Code.UNAVAILABLE)
    daemon.kill()
    disk.remount(heal=True)
    assert tuple(start().read([b"A", b"B"]).values()) in (
        (b"1", None), (None, None), (None, b"written"))
