"""A disk that stops answering for a while, and harms nothing, costs nothing."""

import pytest

import harness
import stores
from harness import PAGE
from protos import admin
from stores import WHOLE_POOL, assert_whole_on_disk


def some_of(values):
    """Each read that fails takes the kernel a millisecond or more."""
    return dict(list(values.items())[::100])


def test_what_was_unreadable_is_served_again_without_a_restart(disk, start, filled):
    daemon = start()
    daemon.read(list(filled.values)[:200])
    disk.reclaim(daemon)
    disk.fail_everywhere("r")
    assert daemon.unavailable(some_of(filled.values))
    before = disk.counts().failed_reads
    assert daemon.unavailable({b"key0001000": None})
    assert disk.counts().failed_reads - before <= 30
    disk.heal()
    assert not daemon.unavailable(filled.values)
    harness.wait_until(lambda: daemon.status().health == admin.HEALTH_OK)
    daemon.put(b"later", b"taken")
    daemon.kill()
    assert_whole_on_disk(disk, start, filled.values | {b"later": b"taken"})


def test_a_disk_that_neither_reads_nor_writes(disk, start, filled):
    daemon = start()
    disk.reclaim(daemon)
    disk.fail_everywhere("rw")
    assert daemon.unavailable(some_of(filled.values))
    disk.heal()
    daemon.wait_until_served(filled.values)
    daemon.kill()
    assert_whole_on_disk(disk, start, filled.values)


@pytest.mark.parametrize("kinds", ["r", "rw"])
def test_an_outage_during_a_scrub(disk, start, filled, kinds):
    daemon = start()
    disk.reclaim(daemon)
    disk.fail(kinds, (filled.layout.data[0], filled.layout.row + 32 * PAGE))
    daemon.try_scrub()
    assert disk.counts().failed_reads
    assert daemon.status().health != admin.HEALTH_OK
    disk.heal()
    daemon.wait_until_served(filled.values)
    daemon.kill()
    assert_whole_on_disk(disk, start, filled.values)


def crash_with_a_log_to_replay(disk, start, filled, rng):
    daemon = start()
    changed = stores.numbered(rng, range(0, 3100, 50), 1000)
    daemon.load(changed)
    daemon.kill()
    disk.remount()
    return filled.values | changed


def outages(layout):
    """Each takes both copies of something, or two pages of a column."""
    def in_both_copies(offset, length):
        return [(copy[0] + offset, length) for copy in (layout.metadata, layout.mirror)]
    log = 5 * PAGE
    return {"all": [WHOLE_POOL],
            "superblocks": in_both_copies(0, PAGE),
            "checkpoints": in_both_copies(PAGE, 2 * PAGE),
            "ledgers": in_both_copies(3 * PAGE, 2 * PAGE),
            "start of the log": in_both_copies(log, PAGE),
            "log and chunk table": in_both_copies(log, layout.metadata[1] - log),
            "data and parity": [layout.parity, layout.data]}


def test_an_outage_during_an_open(disk, start, filled, rng):
    refusals = 0
    for name, ranges in outages(filled.layout).items():
        print("unreadable:", name)
        filled.values = crash_with_a_log_to_replay(disk, start, filled, rng)
        before, failures = disk.stored(), disk.counts().failed_reads
        disk.fail("r", *ranges)
        try:
            daemon = start()
        except stores.Refused as refusal:
            refusals += 1
            assert "does not give back" in str(refusal)
            disk.heal()
            assert disk.pool.read(0, len(before)) == before, "a refused open changed the pool"
            daemon = start()
        else:
            daemon.unavailable(some_of(filled.values))
            disk.heal()
        assert disk.counts().failed_reads > failures
        daemon.wait_until_served(filled.values)
        daemon.terminate()
    assert refusals
    assert_whole_on_disk(disk, start, filled.values)


def test_an_outage_during_a_repairing_check(disk, start, filled, rng):
    values = crash_with_a_log_to_replay(disk, start, filled, rng)
    layout = filled.layout
    for ranges in (outages(layout)["log and chunk table"], [stores.WHOLE_POOL],
                   [(layout.data[0] + layout.row, layout.row + 8 * PAGE)]):
        disk.fail("r", *ranges)
        done = disk.pool.tool("check", "--repair")
        assert done.returncode > 0, done.stdout + done.stderr
        disk.remount(heal=True)
    assert_whole_on_disk(disk, start, values)
