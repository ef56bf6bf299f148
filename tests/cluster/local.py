"""Addresses, folders and waiting, for tests that run side by side on one machine."""

import itertools
import os
import tempfile
import time

# Only a fault should reach this, even on a busy machine.
PATIENCE = float(os.environ.get("PANGOLIN_PATIENCE", 90))
# A node keeps its address across restarts, so each process has a loopback address of its own, and
# ports below those that the kernel gives out.
HOST = "127.{}.{}.{}".format(*(os.getpid() + (64 << 16)).to_bytes(3, "big"))
_ports = itertools.count(21000)


def new_address():
    return f"{HOST}:{next(_ports)}"


def memory_folder():
    return tempfile.TemporaryDirectory(prefix="pangolin-cluster-", dir="/dev/shm")


def eventually(condition, describe=lambda: ""):
    """Returns the first true answer. It asks seldom, since each question may be a call."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out\n{describe()}"
        time.sleep(0.05)
    return result
