"""What `pangolinctl backup` leaves behind, whatever the server, the disk or the user does."""

import json
import os
import re
import signal
import subprocess
import threading

import grpc
import pytest

from harness import TIMEOUT
from protos import admin

# The check value of CRC-32C is that of these nine bytes.
DATA = b"123456789"
FIRST = admin.BackupChunk(data=b"1234", crc32c=0xf63af4ee, keys_copied=1, keys_expected=4)


def last(**fields):
    return admin.BackupChunk(**{"data": b"56789", "crc32c": 0xe3069283, "done": True,
                                "keys_copied": 3, "keys_expected": 4, **fields})


def sends(*chunks):
    return lambda request, context: iter(chunks)


@pytest.fixture
def target(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups/monday"


def contents(target):
    return {path.name: path.read_bytes() for path in target.parent.iterdir()}


def strace(target, *options):
    """Runs the main thread under strace, which LeakSanitizer cannot work with."""
    return ["env", "ASAN_OPTIONS=detect_leaks=0", "strace", "-o", target.parents[1] / "trace",
            *options]


@pytest.fixture(params=["unnamed", "temporary", "nfs"])
def disk(request, target):
    """A wrapper under which the folder has O_TMPFILE, lacks it, or lacks RENAME_NOREPLACE too."""
    if request.param == "unnamed":
        return []
    lacks = ["-e", "inject=renameat2:error=EINVAL"] if request.param == "nfs" else []
    # -D keeps the process id for the program, so that a test can signal it.
    return strace(target, "-D", "-P", target.parent, "-P", target,
                  "-e", "inject=openat:error=EOPNOTSUPP:when=1", *lacks)


class Paused:
    """A backup that waits between its two messages."""

    def __init__(self):
        self.reached, self.resume = threading.Event(), threading.Event()

    def __call__(self, request, context):
        context.add_callback(self.resume.set)
        yield FIRST
        self.reached.set()
        self.resume.wait(TIMEOUT)
        yield last()

    def start(self, ctl, wrapper, target):
        process = subprocess.Popen(
            [*wrapper, "pangolinctl", "backup", target], env=ctl.environment,
            stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        assert self.reached.wait(TIMEOUT)
        return process


def test_a_whole_backup_is_private_and_alone(mock, disk, target):
    ctl = mock(Backup=sends(FIRST, last()))
    assert ctl.text("backup", target, wrapper=disk) == f"Backed up 3 keys, 9 B, to {target}.\n"
    assert contents(target) == {"monday": DATA}
    assert target.stat().st_mode & 0o777 == 0o600


def test_the_bytes_are_synced_before_the_name_and_the_name_after(mock, target):
    wrapper = strace(target, "-y", "-e", "trace=write,fsync,linkat")
    mock(Backup=sends(FIRST, last()))("backup", target, wrapper=wrapper)
    trace = (target.parents[1] / "trace").read_text()
    calls = re.findall(rf"^(\w+)\((?:\d+<|AT_FDCWD.*\"){target.parent}(.)", trace, re.MULTILINE)
    assert calls == [("write", "/"), ("write", "/"), ("fsync", "/"), ("linkat", "/"),
                     ("fsync", ">")]


@pytest.mark.parametrize("which, cause", [(1, "cannot sync /"), (2, "cannot sync the folder")])
def test_a_failed_sync_leaves_nothing(mock, target, which, cause):
    wrapper = strace(target, "-e", f"inject=fsync:error=EIO:when={which}")
    assert cause in mock(Backup=sends(FIRST, last())).error(1, "backup", target, wrapper=wrapper)
    assert not contents(target)


def test_a_full_disk_leaves_nothing(mock, target):
    ctl = mock(Backup=sends(FIRST, last()))
    assert "too large" in ctl.error(1, "backup", target, wrapper=["prlimit", "--fsize=6"])
    assert not contents(target)


def fails(code):
    def backup(request, context):
        yield from (FIRST, last())
        context.abort(code, "the reason")
    return backup


@pytest.mark.parametrize("server, status, cause", [
    (sends(FIRST, last(data=b"56780")), 1, "checksum after byte 4"),
    (sends(last()), 1, "checksum after byte 0"),
    (sends(FIRST), 1, "before it was done"),
    (sends(), 1, "before it was done"),
    (fails(grpc.StatusCode.UNAVAILABLE), 4, "the reason"),
    (fails(grpc.StatusCode.DATA_LOSS), 1, "no backup was made"),
])
def test_a_bad_stream_leaves_nothing(mock, target, server, status, cause):
    assert cause in mock(Backup=server).error(status, "backup", target)
    assert not contents(target)


def test_a_server_that_stalls_leaves_nothing(mock, target):
    assert "in time" in mock(Backup=Paused()).error(4, "backup", target, "--timeout", "300ms")
    assert not contents(target)


@pytest.mark.parametrize("disk, number", [
    ("unnamed", signal.SIGKILL), ("temporary", signal.SIGINT), ("temporary", signal.SIGTERM),
], indirect=["disk"])
def test_an_interrupted_backup_leaves_nothing(mock, disk, target, number):
    server = Paused()
    with server.start(mock(Backup=server), disk, target) as process:
        names = list(contents(target))
        process.send_signal(number)
        assert process.wait(TIMEOUT) == -number
    assert [name[:17] for name in names] == ([".pangolin-partial"] if disk else [])
    assert not contents(target)


def test_a_file_that_appears_meanwhile_is_kept(mock, disk, target):
    server = Paused()
    with server.start(mock(Backup=server), disk, target) as process:
        target.write_bytes(b"mine")
        server.resume.set()
        assert b"never replaces" in process.communicate(timeout=TIMEOUT)[1]
    assert process.returncode == 1 and contents(target) == {"monday": b"mine"}


def test_a_bad_name_is_refused_before_the_server_is_asked(mock, target):
    ctl = mock()
    target.write_bytes(b"mine")
    assert "never replaces" in ctl.error(1, "backup", target)
    assert "Not a directory" in ctl.error(1, "backup", target / "below")
    assert "No such file" in ctl.error(1, "backup", target.parent / "unmounted/monday")
    assert contents(target) == {"monday": b"mine"}


@pytest.mark.parametrize("field, cause", [("keys_lost", b"2 lost keys"),
                                          ("lost_index_nodes", b"scrub")])
def test_what_was_left_out_is_status_6_and_the_file_stays(mock, target, field, cause):
    result = mock(Backup=sends(FIRST, last(**{field: 2}))).run("backup", target, "--json", status=6)
    assert cause in result.stderr and contents(target) == {"monday": DATA}
    assert json.loads(result.stdout) == {
        "file": str(target), "bytes": 9, "keys_copied": 3, "keys_lost": 0, "lost_index_nodes": 0,
        "crc32c": 0xe3069283, field: 2}


def test_standard_output_gets_the_backup_and_nothing_else(mock):
    ctl = mock(Backup=sends(FIRST, last()))
    result = ctl.run("backup", "-", "--json")
    assert result.stdout == DATA and json.loads(result.stderr)["bytes"] == len(DATA)
    assert "redirect" in ctl.on_terminal("backup", "-", status=2)
    # Unlike a list, a backup that its reader abandons has failed.
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as abandoned:
        assert "Broken pipe" in ctl.error(1, "backup", "-", stdout=abandoned)


def test_a_terminal_shows_progress(mock, target):
    screen = mock(Backup=sends(FIRST, last())).on_terminal("backup", target)
    assert re.findall(r"(\d+)%  (\d) key", screen) == [("25", "1"), ("100", "3")]
