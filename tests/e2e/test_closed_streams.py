"""No pool, backup or socket takes the number of a standard stream that was closed."""

import os
import subprocess

import pytest

from harness import BIN, TIMEOUT, Client, wait_until
from protos import kv


def without(streams, program, *arguments):
    return ["sh", "-c", f'exec "$@" {streams}', "sh", BIN / program, *arguments]


def standard_descriptors(process):
    return {os.readlink(f"/proc/{process.pid}/fd/{fd}") for fd in range(3)}


def test_the_daemon(pool):
    address = f"unix:{pool.folder}/socket"
    command = without("<&- >&- 2>&-", "pangolind", "--pool", pool.path, "--create", "64MiB",
                      "--listen", address)
    with subprocess.Popen(command, env=pool.environment) as daemon:
        try:
            wait_until((pool.folder / "socket").exists)
            Client(address).kv.Put(kv.PutRequest(key=b"k"), TIMEOUT, wait_for_ready=True)
            assert standard_descriptors(daemon) == {"/"}
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
    assert "1 keys, 0 faults" in pool.tool("check").stdout


@pytest.mark.parametrize("streams", ["2>&-", ">&-", "<&- >&- 2>&-"])
def test_the_tools(daemon, pool, streams):
    def status(*words):
        return subprocess.run(without(streams, *words), env=pool.environment, timeout=TIMEOUT,
                              check=False).returncode

    daemon.put(b"k", b"v")
    backup, restored = pool.folder / "backup", pool.folder / "restored"
    # It fails if it cannot print its summary, and keeps the file.
    assert status("pangolinctl", "-s", daemon.address, "backup", backup) == (streams != "2>&-")
    daemon.stop()
    assert status("pangolin-pool", "check", pool.path, "--repair") == 0
    assert status("pangolin-pool", "restore", backup, restored) == 0
    for path in (pool.path, restored):
        assert "1 keys, 0 faults" in pool.run("pangolin-pool", "check", path).stdout


def test_a_closed_input_is_never_an_empty_value(daemon):
    for source in ("-", "/dev/stdin"):
        command = without("<&-", "pangolinctl", "-s", daemon.address, "put", "k", "--file", source)
        assert subprocess.run(command, timeout=TIMEOUT, check=False).returncode == 1
    assert daemon.value(b"k") is None
