"""Writes so heavy that the log is on loan, and a checkpoint is nearly always under way."""

import contextlib
import subprocess
import time

import pytest

import harness
import stores
from model import User

BORROWED = "borrowed_log_bytes"


def start_watched(start):
    return start(flags=harness.METRICS)


@contextlib.contextmanager
def flood(daemon):
    """Overwrites keys that no user owns, until a call fails."""
    with subprocess.Popen(
            [harness.BIN / "pangolinctl", "--server", daemon.address, "bench", "--workload", "put",
             "--keys", "20000", "--duration", f"{harness.TIMEOUT}s"],
            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as load:
        try:
            harness.wait_until(lambda: daemon.metrics()[BORROWED] > 0)
            yield
        finally:
            load.kill()


def test_no_answered_write_is_lost(disk, start, rng):
    user = User(b"a", rng)
    daemon = start_watched(start)
    user.fill(daemon)
    layout = stores.Layout(daemon.status().space)
    faults = {"kill": lambda: None,
              "power cut": lambda: disk.cut_power(rng),
              "reads fail": lambda: disk.fail("r", layout.data),
              "writes fail": lambda: disk.fail("w", rng.choice((layout.data, layout.parity)))}
    for name in rng.sample(list(faults), len(faults)):
        print(name)
        with flood(daemon):
            for _ in range(rng.randint(10, 30)):
                user.step(daemon)
            disk.reclaim(daemon)
            faults[name]()
            for _ in range(10):
                user.step(daemon)
            time.sleep(rng.random() * 0.2)
            daemon.kill()
        if name == "power cut":
            disk.remount(heal=True)
        disk.heal()
        daemon = start_watched(start)
        user.note_restart()
        assert user.verify(daemon)

    daemon.stop()
    disk.remount()
    stores.assert_checks_out(disk.pool)
    assert user.verify(start())


@pytest.mark.parametrize("disk", ["ext4"], indirect=True)
def test_an_idle_pool_repays_its_loans_and_writes_all_back(start):
    daemon = start_watched(start)
    with flood(daemon):
        pass
    harness.wait_until(lambda: daemon.metrics()[BORROWED] == 0)
    assert daemon.metrics()["unwritten_bytes"] == 0
