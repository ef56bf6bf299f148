"""`pangolinctl grow`, on a daemon that is serving."""

import itertools
import stat
import time

import grpc
import pytest

from damage import fill
from harness import MIB, TIMEOUT, Client, Code, repeating, wait_until
from protos import admin


def grow(pool, daemon, size):
    return pool.run("pangolinctl", "--server", daemon.address, "grow", size)


def test_a_full_pool_grows_and_the_new_space_is_protected(pool, start, rng):
    daemon = start()
    values = {}
    with pytest.raises(grpc.RpcError) as refused:
        for number in range(64):
            key, value = b"large-%d" % number, rng.randbytes(2 * MIB)
            daemon.put(key, value)
            values[key] = value
    assert refused.value.code() == Code.RESOURCE_EXHAUSTED

    assert grow(pool, daemon, "128MiB").returncode == 0
    values[b"late"] = rng.randbytes(8 * MIB)
    daemon.put(b"late", values[b"late"])
    space = daemon.status().space
    assert space.pool_bytes == pool.path.stat().st_size == 128 * MIB
    assert stat.S_IMODE(pool.path.stat().st_mode) == 0o600

    daemon.stop()
    pool.overwrite(66 * MIB, rng.randbytes(space.row_bytes * 9 // 10))
    daemon = start()
    assert daemon.value(b"late") == values[b"late"]
    assert daemon.status().faults.repaired > 0
    assert daemon.contents() == values


def test_a_refused_size_names_the_cause_and_changes_nothing(pool, start):
    daemon = start(wrapper=("prlimit", f"--fsize={150 * MIB}"))
    for size, cause in (("32MiB", "128MiB"), ("100MiB", "128MiB"), ("1GiB", "limit")):
        result = grow(pool, daemon, size)
        assert result.returncode != 0 and cause in result.stderr, result.stderr
    assert grow(pool, daemon, "64MiB").returncode == 0
    assert daemon.status().space.pool_bytes == pool.path.stat().st_size == 64 * MIB
    daemon.put(b"key", b"value")
    assert daemon.status().health == admin.HEALTH_OK


@pytest.mark.both_media
def test_a_kill_while_growing_and_writing_loses_nothing(pool, start, rng):
    daemon = start()
    values = fill(daemon, rng, 100)
    writer, numbers, sizes = Client(daemon.address), itertools.count(), [64 * MIB]

    def write():
        key = b"written-%d" % next(numbers)
        writer.put(key, key)
        values[key] = key

    def grow_a_step():
        if len(sizes) > 6:
            time.sleep(0.01)
            return
        daemon.admin.Grow(admin.GrowRequest(pool_bytes=sizes[-1] + 64 * MIB), TIMEOUT)
        sizes.append(sizes[-1] + 64 * MIB)

    with repeating(write, grow_a_step, until_killed=True):
        wait_until(lambda: len(sizes) > 1 and len(values) > 100)
        time.sleep(rng.uniform(0, 0.02))
        daemon.process.kill()
    daemon.kill()

    daemon = start()
    size = daemon.status().space.pool_bytes
    assert size in (sizes[-1], sizes[-1] + 64 * MIB)
    assert grow(pool, daemon, size + 64 * MIB).returncode == 0
    contents = daemon.contents()
    assert values.items() <= contents.items() and len(contents) <= len(values) + 1
    assert daemon.status().health == admin.HEALTH_OK
