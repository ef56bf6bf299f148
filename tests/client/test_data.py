"""put, get, del and scan against the real daemon."""

import json
import re
import time

import pytest

from ctl import Ctl
from harness import MIB

EVERY_BYTE = bytes(range(256))


def test_values_come_back_exactly_from_every_source(ctl, daemon, rng, tmp_path):
    value = EVERY_BYTE + rng.randbytes(5 * MIB) + b"\n"
    (tmp_path / "value").write_bytes(value)
    assert ctl("put", "piped", stdin=value) == b""
    ctl("put", "filed", "--file", tmp_path / "value")
    ctl("put", "dashed", "--file", "-", stdin=value)
    for key in ("piped", "filed", "dashed"):
        assert daemon.value(key.encode()) == value
        assert ctl("get", key) == value


def test_a_word_is_stored_as_typed(ctl, daemon):
    for word in ("", "-", "-5", "status", "[a,b]", "a b", "'q'", "{}", "++", "--", "--json", "é"):
        key = word or "empty"
        guard = ["--"] if word.startswith("--") else []
        ctl("put", *guard, key, word, stdin=b"not this")
        assert daemon.value(key.encode()) == word.encode()
        assert ctl.text("get", *guard, key) == word


def test_a_missing_key_is_status_3(ctl):
    ctl("put", "k", "v")
    assert ctl("del", "k") == b""
    assert "'k' not found" in ctl.error(3, "get", "k")
    assert "'k' not found" in ctl.error(3, "del", "k")
    assert r"'\x1b\xff' not found" in ctl.error(3, "get", b"\x1b\xff")


def test_conditions(ctl):
    version = ctl.json("put", "k", "first", "--if-absent")["version"]
    assert "version" in ctl.error(1, "put", "k", "second", "--if-absent")
    ctl.error(1, "put", "k", "second", "--if-version", str(version + 1))
    assert ctl.json("get", "k") == {
        "key": "k", "value": "first", "version": version, "expire_unix_millis": 0}
    newer = ctl.json("put", "k", "second", "--if-version", str(version))["version"]
    ctl.error(1, "del", "k", "--if-version", str(version))
    assert ctl.json("del", "k", "--if-version", str(newer)) == {"found": True}


def test_ttl(ctl):
    for text, seconds in (("90s", 90), ("1h30m", 5400), ("7d", 604800), ("1d12h", 129600)):
        before = time.time()
        ctl("put", "k", "v", "--ttl", text)
        written = ctl.json("get", "k")["expire_unix_millis"] / 1000 - seconds
        assert before - 1 < written < time.time()
    ctl("put", "k", "v", "--ttl", "1us")
    time.sleep(0.005)
    ctl.error(3, "get", "k")
    ctl("put", "k", "v", "--ttl", "999999999999999d")
    assert ctl("get", "k") == b"v"


def test_a_full_pool_is_status_1_and_keeps_the_old_value(ctl):
    ctl("put", "k", "old")
    ctl.error(1, "put", "k", stdin=bytes(64 * MIB))
    assert ctl("get", "k") == b"old"


def test_hex_and_json_carry_any_bytes(ctl, daemon):
    ctl("put", "--hex", "00FF", EVERY_BYTE.hex())
    assert daemon.contents() == {b"\0\xff": EVERY_BYTE}
    assert ctl.text("--hex", "get", "00ff") == EVERY_BYTE.hex() + "\n"
    assert ctl.text("scan", "--hex", "--prefix", "00") == f"00ff\t{EVERY_BYTE.hex()}\n"
    entry = ctl.json("scan")
    assert (entry["key_hex"], entry["value_hex"]) == ("00ff", EVERY_BYTE.hex())

    text = "é\x9b\x7f\"\n"
    ctl("put", "text", text)
    assert ctl.json("get", "text")["value"] == text
    assert ctl.text("get", "text", "--json")[:-1].isprintable()
    assert ctl.json("get", "--hex", b"text".hex())["value_hex"] == text.encode().hex()


def test_scan_bounds(ctl, daemon):
    assert ctl("scan") == b""
    daemon.load({key: key.upper() for key in (b"a", b"b1", b"b2", b"c")})
    assert ctl("scan", "--prefix", "b") == b"b1\tB1\nb2\tB2\n"
    assert ctl("scan", "--start", "b2", "--keys-only") == b"b2\nc\n"
    assert ctl("scan", "--end", "c", "--reverse", "--limit", "2", "--keys-only") == b"b2\nb1\n"
    assert ctl("scan", "--prefix=", "--start=", "--limit=1") == b"a\tA\n"
    entries = [json.loads(line) for line in ctl("scan", "--json", "--keys-only").splitlines()]
    assert [entry["key"] for entry in entries] == ["a", "b1", "b2", "c"]
    assert "value" not in entries[0]


def test_printf_undoes_the_escapes(ctl, daemon):
    key = EVERY_BYTE + rb"\x41\n"
    daemon.put(key, b"")
    result = ctl.shell('printf %b "$(pangolinctl scan --keys-only)" | od -An -v -tx1')
    assert bytes.fromhex(result.stdout) == key


def test_a_terminal_gets_text_as_it_is_and_nothing_else_raw(ctl, daemon):
    daemon.put(b"text", "größe\t\\\n日本".encode())
    assert ctl.on_terminal("get", "text") == "größe\t\\\n日本\n"
    for value in (b"\x1b[2J", b"a\rb", b"\x9b", "\x9b".encode(), "\u202e".encode(), b"\0", b"\xc3"):
        daemon.load({b"key": value, b"key" + value: b""})
        for words in (("get", "key"), ("scan", "--prefix", "key")):
            shown = ctl.on_terminal(*words)
            assert "\\x" in shown and re.fullmatch(r"[ -~\t\n]+", shown)
    ctl.environment["LC_ALL"] = "C"
    assert ctl.on_terminal("get", "text").isascii()


@pytest.mark.parametrize("call", ["get k0", "scan", "scan --json"])
def test_a_reader_that_leaves_is_no_failure(ctl, daemon, call):
    daemon.load({b"k%d" % i: b"v" * MIB for i in range(8)})
    result = ctl.shell(f"pangolinctl {call} | head -c 1")
    assert (result.returncode, len(result.stdout), result.stderr) == (0, 1, "")


def test_output_that_is_lost_is_a_failure(ctl, daemon, tmp_path):
    daemon.load({b"small": b"v", b"large": b"v" * MIB})
    for call in ("get small", "get large", "scan", "status", "--help"):
        with open("/dev/full", "wb") as full:
            assert "No space left" in ctl.error(1, *call.split(), stdout=full)
    for script in ("pangolinctl get small >&-", "ulimit -f 1; pangolinctl get large > out"):
        result = ctl.shell(script, cwd=tmp_path)
        assert result.returncode == 1 and "standard output" in result.stderr


@pytest.mark.parametrize("name", ["a#b", "a?b=c", "100%", "%41", "a&b;c:d+e"])
def test_a_socket_s_path_is_taken_as_it_is(start, pool, name):
    daemon = start(flags=("--listen", f"unix:{pool.folder}/{name}"))
    for address in (f"unix:{pool.folder}/{name}", f"unix://{pool.folder}/{name}"):
        Ctl(address)("put", "--", "-h", address)
        assert daemon.value(b"-h") == address.encode()
    assert Ctl(f"unix:{name}").shell("pangolinctl status", cwd=pool.folder).returncode == 0
