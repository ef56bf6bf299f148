"""Weaker protection: how it is chosen, shown, kept and refused."""

import re

import pytest

from protos import admin

WEAK = ("--protection", "mlpc", "--checksum", "adler32", "--rows", "200")
WEAK_NAMES = ["protection mlpc", "checksum adler32", "rows 200"]


def weakened(text):
    return re.findall(r"(?:weakened|weaker than the default): +([^:]+):", text)


def shown_by_status(pool, daemon):
    return pool.run("pangolinctl", "--server", daemon.address, "status").stdout


def test_the_defaults_are_not_called_weak(pool, daemon):
    daemon.put(b"key", b"value")
    assert daemon.value(b"key") == b"value"
    status = daemon.status()
    assert (status.settings.protection, status.settings.rows) == (admin.PROTECTION_FULL, 100)
    assert status.unverified_bytes == 0
    assert weakened(shown_by_status(pool, daemon) + daemon.log()) == []


def test_weak_settings_are_shown_kept_and_never_ignored(pool, start):
    daemon = start(flags=(*WEAK, "--verify", "on-modification", "--atomic-xor-max-bytes", "512"))
    daemon.put(b"key", bytes(1000))
    assert daemon.value(b"key") == bytes(1000)
    status = daemon.status()
    assert status.unverified_bytes >= status.unverified_bytes_since_scrub >= 1000
    status.settings.ClearField("weaker_than_default")
    assert status.settings == admin.Settings(
        protection="PROTECTION_MLPC", checksum="CHECKSUM_ADLER32", rows=200,
        verification="VERIFICATION_ON_MODIFICATION", atomic_xor_max_bytes=512)
    report = shown_by_status(pool, daemon)
    assert weakened(report) == weakened(daemon.log()) == [*WEAK_NAMES, "verify on-modification"]
    assert "unverified: " in report
    daemon.stop()
    assert weakened(pool.tool("info").stdout) == WEAK_NAMES

    crashed = start()
    crashed.put(b"to replay", b"v")
    crashed.kill()
    before = pool.digest()
    refused = pool.run("pangolind", "--pool", pool.path, "--listen", "127.0.0.1:0",
                       "--create", "64MiB", "--protection", "full", "--rows", "100")
    assert refused.returncode == 1 and pool.digest() == before
    assert "--protection mlpc, not full; --rows 200, not 100" in refused.stderr
    for flags in ((), WEAK):
        daemon = start(flags=flags)
        assert weakened(daemon.log()) == WEAK_NAMES and daemon.value(b"key") == bytes(1000)
        daemon.stop()

    copy = pool.folder / "copy.pool"
    assert pool.tool("salvage", copy, "--protection", "full").returncode == 0
    assert weakened(pool.run("pangolin-pool", "info", copy).stdout) == WEAK_NAMES[1:]


@pytest.mark.parametrize("level", ["none", "ml", "mlp", "mlpc", "full"])
def test_each_level_is_made_and_serves(pool, start, level):
    made = pool.tool("create", "--size", "64MiB", "--protection", level, "--rows", "4")
    assert weakened(made.stdout) == ([] if level == "full" else [f"protection {level}"])
    daemon = start()
    daemon.put(b"key", b"value")
    assert daemon.value(b"key") == b"value"
    assert admin.Protection.Name(daemon.status().settings.protection) == (
        f"PROTECTION_{level.upper()}")


@pytest.mark.parametrize("flag, value, hint", [
    ("--protection", "4", "none, ml, mlp, mlpc, full"),
    ("--checksum", "md5", "crc32c, adler32"),
    ("--rows", "3", "4 to 1024"),
    ("--rows", "1025", "4 to 1024"),
    ("--verify", "never", "every-access"),
    ("--atomic-xor-max-bytes", "-1", "whole number"),
])
def test_a_bad_setting_makes_no_pool(pool, flag, value, hint):
    result = pool.run("pangolind", "--pool", pool.path, "--listen", "127.0.0.1:0",
                      "--create", "64MiB", f"{flag}={value}")
    assert result.returncode == 2 and flag in result.stderr and hint in result.stderr
    assert pool.files() == []
