"""Sectors that stay bad. Only the operator may give up what parity cannot rebuild."""

import pytest

import damage
import harness
import stores
from harness import KIB, PAGE
from protos import admin
from stores import assert_whole_on_disk


@pytest.mark.parametrize("kinds", ["p", "r", "rw"])
def test_one_bad_sector_costs_nothing(disk, start, filled, rng, kinds):
    """It reads again once it is written, or never, or it takes no writes either."""
    page = filled.column_of_values(rng)[0]
    disk.fail(kinds, (page + 512, 512))
    daemon = start()
    assert not daemon.unavailable(filled.values)
    assert disk.counts().failed_reads
    changed = {key: rng.randbytes(1000) for key in filled.keys_on(page)}
    daemon.load(changed)
    damage.scrub_without_loss(daemon)
    daemon.stop()
    assert_whole_on_disk(disk, start, filled.values | changed)


@pytest.mark.parametrize("part", ["metadata", "parity", "mirror"])
def test_a_bad_sector_outside_the_data_costs_nothing(disk, start, filled, rng, part):
    first, _ = getattr(filled.layout, part)
    disk.fail("r", (first, 512))
    daemon = start()
    changed = stores.numbered(rng, range(0, 3000, 3), 1000)
    daemon.load(changed)
    damage.scrub_without_loss(daemon)
    assert disk.counts().failed_reads
    daemon.stop()
    assert_whole_on_disk(disk, start, filled.values | changed)


class TwoInAColumn:
    """A running daemon, some of whose keys are on two sectors that parity cannot rebuild."""

    def __init__(self, disk, start, rng, size):
        filled = stores.Filled(disk, start, rng, 3000 * KIB // size, size)
        self.values = filled.values
        disk.fail("r", *((page, PAGE) for page in filled.column_of_values(rng)))
        self.daemon = start()
        self.keys = sorted(self.daemon.unavailable(self.values))
        assert 2 <= len(self.keys) <= 2 * (PAGE // size + 2)
        status = self.daemon.status()
        assert status.health != admin.HEALTH_OK and status.unreadable_pages == 2

    def overwrite_or_delete(self, keys):
        for key in keys[::2]:
            self.values[key] = b"new " + key
            self.daemon.put(key, self.values[key])
        for key in keys[1::2]:
            del self.values[key]
            assert self.daemon.delete(key)


@pytest.fixture(params=[1000, 100 * KIB], ids=["small", "large"])
def two(request, disk, start, rng):
    return TwoInAColumn(disk, start, rng, request.param)


def test_a_read_does_not_keep_asking_for_a_bad_sector(disk, two):
    """A real disk can take many seconds over each try. The kernel makes two of each of ours."""
    def failed_reads():
        before = disk.counts().failed_reads
        assert two.daemon.read(two.keys[:1]) == {two.keys[0]: harness.Code.UNAVAILABLE}
        return disk.counts().failed_reads - before
    assert min(failed_reads() for _ in range(5)) <= 40  # the least leaves out background retries


def test_overwriting_or_deleting_the_keys_ends_the_loss(disk, start, two):
    two.daemon.try_scrub()
    assert two.daemon.unavailable(two.values) == set(two.keys)
    two.overwrite_or_delete(two.keys)
    assert not two.daemon.unavailable(two.values)
    two.daemon.scrub()
    harness.wait_until(lambda: two.daemon.status().health == admin.HEALTH_OK)
    two.daemon.stop()
    assert_whole_on_disk(disk, start, two.values)


def test_accepting_the_loss_gives_up_those_keys_and_no_others(disk, start, two):
    daemon = two.daemon
    done = disk.pool.run("pangolinctl", "-s", daemon.address, "accept-loss")
    assert daemon.status().unreadable_pages == 0, done.stdout + done.stderr
    lost = [key for key, answer in daemon.read(two.values).items() if answer != two.values[key]]
    assert set(lost) <= set(two.keys)
    assert set(daemon.read(lost).values()) == {harness.Code.DATA_LOSS}
    assert list(daemon.lost_keys().keys) == lost
    two.overwrite_or_delete(lost)
    daemon.scrub()
    daemon.stop()
    assert_whole_on_disk(disk, start, two.values)


@pytest.mark.parametrize("running", [True, False], ids=["running", "killed"])
def test_an_old_value_does_not_come_back_with_the_disk(disk, start, scratch, two, running):
    two.overwrite_or_delete(two.keys[:2])
    if not running:
        two.daemon.kill()
    disk.heal()
    if running:
        two.daemon.wait_until_served(two.values)
        assert two.daemon.contents() == two.values
        two.daemon.kill()

    salvaged = harness.Pool(scratch, "file")
    done = disk.pool.tool("salvage", salvaged.path)
    assert start(salvaged).contents() == two.values, done.stdout + done.stderr
    assert_whole_on_disk(disk, start, two.values)
