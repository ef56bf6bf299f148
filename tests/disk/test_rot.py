"""Health is about the disk and the whole store, whatever a cache holds."""

import damage
import harness
import stores
from harness import MIB, PAGE
from protos import admin
from stores import assert_checks_out, assert_whole_on_disk


def test_a_scrub_mends_the_disk_before_a_column_gets_a_second_fault(disk, start, filled, rng):
    daemon = start()
    assert not daemon.unavailable(filled.values)
    for page in filled.column_of_values(rng):
        disk.rot(page, rng)
        assert damage.scrub_without_loss(daemon).repaired
    disk.cut_power(rng)
    daemon.kill()
    disk.remount(heal=True)
    assert_whole_on_disk(disk, start, filled.values)


def test_check_finds_rot_under_a_warm_cache(disk, start, filled, rng):
    layout = filled.layout
    value = filled.column_of_values(rng)[0]
    parity = layout.parity[0] + (value - layout.data[0]) % layout.row
    metadata = [page for page in range(0, layout.metadata[1], PAGE)
                if any(disk.pool.read(page, PAGE))]
    chunk_table = metadata[-1]
    for page in (value, parity, 0, layout.mirror[0], chunk_table, layout.mirror[0] + chunk_table):
        print("rotten:", page)
        warm = disk.pool.read(0, stores.POOL_BYTES)[page:page + PAGE]
        disk.rot(page, rng)
        assert disk.pool.read(page, PAGE) == warm
        assert "repairable" in assert_checks_out(disk.pool, status=5)
        assert_checks_out(disk.pool, "--repair")
        # What follows the last slot of a chunk holds nothing, and no repair writes it.
        used = warm.rstrip(b"\0") if page == value else warm
        assert disk.stored()[page:page + len(used)].hex() == used.hex()
    assert_whole_on_disk(disk, start, filled.values)


def test_another_pools_first_page_is_one_lost_page(disk, start, filled, scratch):
    other = harness.Pool(scratch, "file")
    start(other).stop()
    own = disk.pool.read(0, PAGE)
    disk.pool.overwrite(0, other.read(0, PAGE))
    assert_whole_on_disk(disk, start, filled.values)
    assert disk.pool.read(0, PAGE) == own


def test_a_copy_of_a_pool_in_use_is_not_passed_with_keys_missing(start_on, scratch, rng):
    (scratch / "copy").mkdir()
    pool, copy = harness.Pool(scratch, "file"), harness.Pool(scratch / "copy", "file")
    live = start_on(pool)
    old = {rng.randbytes(16): rng.randbytes(200) for _ in range(20000)}
    live.load(old)
    for _ in range(6):
        tear = rng.randrange(3 * MIB, 7 * MIB, MIB)
        front = pool.read(0, tear)
        live.load({rng.randbytes(16): bytes(200) for _ in range(rng.choice((20, 100, 500)))})
        live.scrub()  # its checkpoint brings the file up to date
        copy.path.write_bytes(front + pool.read(tear, stores.POOL_BYTES))
        statuses = [copy.tool("check", *options).returncode for options in (["--repair"], [])]
        assert min(statuses) >= 0, "check crashed"
        if statuses == [0, 0]:
            daemon = start_on(copy)
            assert not daemon.unavailable(old)
            assert daemon.status().health == admin.HEALTH_OK
            daemon.stop()
