"""Fixtures: seeds, pools on each medium, and daemons that are always stopped."""

import os
import random
import tempfile

import pytest

pytest.register_assert_rewrite("damage", "harness")

import harness  # noqa: E402
from shim import Shim  # noqa: E402

SEED = int(os.environ.get("PANGOLIN_SEED", random.SystemRandom().getrandbits(32)))


def pytest_report_header():
    return f"PANGOLIN_SEED={SEED}"


@pytest.fixture
def rng(request):
    print(f"PANGOLIN_SEED={SEED}")
    return random.Random(f"{SEED} {request.node.name}")


def pytest_configure(config):
    config.addinivalue_line("markers", "both_media: also run on an ordinary file")


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_media"):
        metafunc.parametrize("pool", ["pmem", "file"], indirect=True)


@pytest.fixture
def pool(request):
    medium = getattr(request, "param", "pmem")
    parent = "/dev/shm" if medium == "pmem" else None
    with tempfile.TemporaryDirectory(prefix="pangolin-e2e-", dir=parent) as folder:
        yield harness.Pool(folder, medium)


@pytest.fixture
def start(pool, tmp_path):
    """Starts a daemon on the pool. One that is left running must stop cleanly at the end."""
    daemons = []

    def start_daemon(on=pool, **options):
        daemons.append(harness.Daemon(on, tmp_path / f"{len(daemons)}.log", **options))
        return daemons[-1]

    yield start_daemon
    try:
        for daemon in daemons:
            if daemon.process.returncode is None:
                daemon.stop()
    finally:
        for daemon in daemons:
            daemon.kill()
            print(daemon.log()[-4000:])


@pytest.fixture
def shim(pool, tmp_path):
    return Shim(pool, tmp_path)


@pytest.fixture
def daemon(start):
    return start()
