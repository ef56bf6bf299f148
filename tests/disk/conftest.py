"""Fixtures: a disk with each file system, and daemons on it that are gone before it is."""

import os

import pytest

pytest.register_assert_rewrite("disk", "model", "stores")

from e2e.conftest import pytest_report_header, rng  # noqa: E402, F401
import stores  # noqa: E402
from disk import Disk, mounted  # noqa: E402


def pytest_configure():
    if "PANGOLIN_MOCK_DISK" not in os.environ:
        raise pytest.UsageError("run these with tests/disk/run, which keeps their mounts private")


@pytest.fixture
def scratch(tmp_path):
    """A folder in memory, so that images take no time and cannot be left behind."""
    with mounted(tmp_path / "scratch", "-t", "tmpfs", "tmpfs") as folder:
        yield folder


@pytest.fixture(params=["ext4", "xfs"])
def disk(request, scratch):
    with Disk(scratch, request.param) as made:
        yield made


@pytest.fixture
def start_on(tmp_path):
    """Starts a daemon on any pool. It is killed at the end."""
    daemons = []

    def start_daemon(pool, **options):
        daemons.append(stores.Daemon(pool, tmp_path / f"{len(daemons)}.log", **options))
        return daemons[-1]

    yield start_daemon
    for daemon in daemons:
        daemon.kill()
    for daemon in daemons[-3:]:
        print(daemon.log()[-3000:])


@pytest.fixture
def start(disk, start_on):
    daemons = []

    def start_daemon(pool=disk.pool, **options):
        daemons.append(start_on(pool, **options))
        return daemons[-1]

    yield start_daemon
    disk.release()
    for daemon in daemons:
        daemon.kill()


@pytest.fixture
def filled(disk, start, rng):  # noqa: F811
    return stores.Filled(disk, start, rng)
