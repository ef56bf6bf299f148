"""pangolinctl backup and pangolin-pool restore, as an operator runs them."""

import contextlib
import os
import pty
import random
import re
import signal
import subprocess
import time

import grpc
import pytest

from damage import assert_whole, fill, lose_two_values
from harness import BIN, KIB, MIB, TIMEOUT, Client, Code, Pool, repeating, wait_until
from protos import admin, put

ACCOUNTS = [b"%04d-account" % i for i in range(0, 4000, 100)]


@pytest.fixture
def target(pool):
    (pool.folder / "restored").mkdir()
    return Pool(pool.folder / "restored", pool.medium)


@pytest.fixture
def file(pool):
    return pool.folder / "backup"


def back_up(pool, daemon, file, status=0):
    result = pool.run("pangolinctl", "--server", daemon.address, "backup", file)
    assert result.returncode == status, result.stdout + result.stderr


def restore(file, target, *flags, status=0, pattern=""):
    result = target.run("pangolin-pool", "restore", file, target.path, *flags)
    assert result.returncode == status, result.stdout + result.stderr
    assert re.search(pattern, result.stdout + result.stderr), result.stdout + result.stderr
    return result


def restore_from_pipe(target, **options):
    return subprocess.Popen([BIN / "pangolin-pool", "restore", "-", target.path],
                            env=target.environment, stdin=subprocess.PIPE, **options)


def transferring(daemon, rng, done):
    client = Client(daemon.address)
    own_rng = random.Random(rng.getrandbits(64))

    def transfer():
        payer, payee = own_rng.sample(ACCOUNTS, 2)
        amount = own_rng.randrange(1, 50)
        changes = [(key, client.get(key), by) for key, by in ((payer, -amount), (payee, amount))]
        try:
            done.append(client.txn([
                put(key, b"%d" % (int(old.value) + by), expected_version=old.version)
                for key, old, by in changes]))
        except grpc.RpcError as error:
            assert error.code() == Code.ABORTED
    return transfer


@pytest.mark.both_media
def test_a_backup_during_transfers_restores_with_the_right_total(start, pool, target, file, rng):
    daemon = start()
    # The accounts lie far apart, so that transfers fall on both sides of the backup's place.
    daemon.load({b"%04d" % i: rng.randbytes(4 * KIB) for i in range(4000)})
    daemon.load(dict.fromkeys(ACCOUNTS, b"1000"))
    done = []

    def wait_for_transfers():
        wanted = len(done) + 3
        wait_until(lambda: len(done) >= wanted)

    slow_file = pool.folder / "slow-backup"
    with repeating(*(transferring(daemon, rng, done) for _ in range(3))):
        wait_for_transfers()
        back_up(pool, daemon, file)
        # This reader makes sure of the overlap that the first leaves to chance.
        slow = Client(daemon.address, [("grpc.http2.bdp_probe", 0)])
        with open(slow_file, "wb") as out:
            for chunk in slow.admin.Backup(admin.BackupRequest(), TIMEOUT):
                out.write(chunk.data)
                wait_for_transfers()

    for backup in (file, slow_file):
        restore(backup, target, "--size", "80MiB", pattern=f"restored {4000 + len(ACCOUNTS)} keys")
        restored = start(target)
        balances = [int(restored.value(key)) for key in ACCOUNTS]
        assert sum(balances) == 1000 * len(ACCOUNTS)
        assert set(balances) != {1000}
        restored.stop()
        target.path.unlink()


def test_a_pipe_restores_versions_and_expiry_into_other_settings(start, pool, target, file, rng):
    daemon = start()
    fill(daemon, rng)
    daemon.put(b"expiring", b"v", ttl_millis=3_600_000)
    highest = daemon.put(b"deleted", b"v")
    daemon.delete(b"deleted")
    back_up(pool, daemon, file)

    terminal, its_end = pty.openpty()
    with restore_from_pipe(target, stderr=its_end) as process:
        process.communicate(file.read_bytes(), TIMEOUT)
    assert process.returncode == 0
    assert b"restoring: " in os.read(terminal, 4096)
    os.close(terminal)
    os.close(its_end)
    assert (target.path.stat().st_size, target.path.stat().st_mode & 0o777) == (64 * MIB, 0o600)
    target.path.unlink()

    assert restore(file, target, "--protection", "mlpc", "--rows", "10").stderr == ""
    assert re.search(r"(?s)rows a zone: +10\n.*protection: +mlpc", target.tool("info").stdout)
    restored = start(target)
    assert restored.scan() == daemon.scan()
    assert restored.put(b"deleted", b"v") > highest


def test_a_refused_or_killed_restore_leaves_no_pool(daemon, pool, target, file, rng):
    fill(daemon, rng, count=1500)
    back_up(pool, daemon, file)
    whole = file.read_bytes()
    at = rng.randrange(8, len(whole))
    for data, pattern in ((whole[:at], "cut short"), (b"", "empty"), (b"a text", "not a Pangolin"),
                          (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1:], "damaged")):
        file.write_bytes(data)
        restore(file, target, status=1, pattern=pattern)
    restore(pool.path, target, status=1, pattern="a pool, not a backup")
    restore(pool.folder / "missing", target, status=1, pattern="No such file")
    restore(pool.folder, target, status=1, pattern="Is a directory")
    for how in (signal.SIGINT, signal.SIGKILL):
        with contextlib.suppress(BrokenPipeError), restore_from_pipe(target) as process:
            process.stdin.write(whole[:-1])
            process.stdin.flush()
            process.send_signal(how)
        assert process.wait(TIMEOUT) != 0
    assert target.files() == []

    file.write_bytes(whole)
    target.path.write_text("precious")
    restore(file, target, status=1, pattern="exists")
    assert target.path.read_text() == "precious"


def test_a_backup_into_a_blocked_pipe_names_the_cause(start, pool):
    daemon = start(flags=("--stall-timeout", "1s"))
    for i in range(48):
        daemon.put(b"%d" % i, bytes(MIB))
    with subprocess.Popen([BIN / "pangolinctl", "--server", daemon.address, "backup", "-"],
                          env=pool.environment, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE) as process:
        os.read(process.stdout.fileno(), 1)  # the write that will block has begun
        time.sleep(1.2)
        wait_until(lambda: "failed after" in daemon.log())
        errors = process.communicate(timeout=TIMEOUT)[1].decode()
    assert process.returncode == 4
    assert "the output was blocked" in errors and "--stall-timeout" in errors


def test_restore_names_the_keys_that_the_backup_left_out(start, pool, target, file, rng):
    values, pages = lose_two_values(start(), pool, rng)
    lost = sorted(pages.values())
    back_up(pool, start(), file, status=6)
    result = restore(file, target, status=6, pattern="left out 2 keys")
    assert re.findall('lost key "(.*)"', result.stdout) == [key.decode() for key in lost]
    assert_whole(start(target), {key: values[key] for key in values.keys() - lost})
