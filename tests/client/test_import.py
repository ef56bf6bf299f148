"""pangolinctl import."""

import codecs
import time

import pytest

from harness import MIB

LINES = "greeting\théllo ☃\n{brace\t{}\nempty\t\n\\x20\t\nescapes\t\\\\ \\t \\n \\x00\n"
VALUES = {b"greeting": "héllo ☃".encode(), b"{brace": b"{}", b"empty": b"", b" ": b"",
          b"escapes": b"\\ \t \n \0"}


@pytest.mark.parametrize("flags", [(), ("--hex",), ("--json",), ("--json", "--hex")])
def test_what_scan_prints_comes_back_the_same(ctl, daemon, rng, flags):
    values = VALUES | {rng.randbytes(rng.randint(1, 30)): rng.randbytes(rng.randrange(300))
                       for _ in range(500)}
    values |= {b"\xef\xbb\xbfmark": b"\r\n\x1a", b"large": rng.randbytes(MIB)}
    daemon.load(values)
    printed = ctl("scan", *flags)
    daemon.delete_range(all=True)
    assert ctl.text("import", "-", *set(flags) - {"--json"}, stdin=printed) == (
        f"{len(values)} keys stored\n")
    assert daemon.contents() == values


@pytest.mark.parametrize("form", [(), ("--json",)])
@pytest.mark.parametrize("save", [
    lambda text: codecs.BOM_UTF8 + text.encode(),
    lambda text: text.replace("\n", "\r\n").encode(),
    lambda text: text.replace("\n", "\r").encode(),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: text.encode("utf-16-be"),
    lambda text: text.encode("utf-32"),
    lambda text: ("\n" + text.replace("\n", "\n\n  \n\t\n \t\n")).encode(),
    lambda text: text.removesuffix("\n").encode(),
])
def test_a_file_as_people_save_it_gives_the_same(ctl, daemon, tmp_path, form, save):
    ctl("import", "-", stdin=LINES.encode())
    assert daemon.contents() == VALUES
    # So that characters and line ends lie across the blocks in which it is read.
    values = VALUES | {b"%d" % n: "☃😀".encode() * (n % 7) for n in range(12_000)}
    daemon.load(values)
    (tmp_path / "saved").write_bytes(save(ctl.text("scan", *form)))
    daemon.delete_range(all=True)
    assert ctl.json("import", tmp_path / "saved") == {"stored": len(values), "expired": 0}
    assert daemon.contents() == values


def test_json_keeps_expiry_and_leaves_out_what_has_expired(ctl, daemon):
    expiry = int(time.time() * 1000) + 3_600_000
    lines = (f'{{"key":"later","value":"1","expire_unix_millis":{expiry}}}\n'
             '{"key":"gone","value":"1","expire_unix_millis":5}\n{"key":"stays","value":"1"}')
    assert ctl("import", "-", stdin=lines.encode()) == b"2 keys stored; 1 had expired\n"
    assert 0 <= daemon.get(b"later").expire_unix_millis - expiry + 2 < 60_000
    assert daemon.get(b"stays").expire_unix_millis == 0 and daemon.count() == 2


@pytest.mark.parametrize("good, bad, cause", [
    *((b"%s\tv", bad, cause) for bad, cause in (
        (b"only a key", "no tab"), (b"a\tb\tc", "second tab"), (b"C:\\data\tv", "backslash"),
        (b"k\tv\\", "backslash"), (b"k\t\\x4", "backslash"), (b"k\t\\x4g", "backslash"),
        (b"\tv", "key is empty"), (b"k" * 4097 + b"\tv", "4097"),
        (b"k\t\0", "zero byte"), (b"k\tM\xfcller", "not UTF-8"),
        (b'{"key":"k","value":"v"}', "no tab"))),
    *((b'{"key":"%s","value":"v"}', bad, cause) for bad, cause in (
        (b"k\tv", "JSON"), (b'{"key":"k","value":"v"', "JSON"), (b"[" * 100_000, "JSON"),
        (b'{"key":"k"}', '"value"'), (b'{"key":"k","value":7}', '"value"'),
        (b'{"key":"k","key_hex":"6b","value":""}', "either"),
        (b'{"key_hex":"6","value":""}', "hexadecimal"),
        (b'{"key":"k","value":"v","expires":5}', "unknown field"),
        (b'{"key":"k","value":"v","expire_unix_millis":-1}', "whole number"))),
], ids=lambda value: str(value)[:30])
def test_a_bad_line_is_named_with_the_keys_stored_before_it(ctl, daemon, good, bad, cause):
    text = b"\r\n".join([good % b"first", b"", good % b"second", bad, good % b"never"])
    error = ctl.error(2, "import", "-", stdin=text)
    assert "standard input, line 4 (2 keys stored before it): " in error and cause in error
    assert list(daemon.contents()) == [b"first", b"second"]


def test_a_full_pool_names_the_first_line_that_it_refused(ctl, daemon):
    text = b"".join(b"%05d\t%s\n" % (n, b"v" * 30_000) for n in range(2500))
    error = ctl.error(1, "import", "-", stdin=text)
    stored = daemon.count()
    assert f"line {stored + 1} ({stored} keys stored before it): " in error


def test_files_that_cannot_be_read(ctl, tmp_path):
    assert "No such file" in ctl.error(1, "import", tmp_path / "missing")
    assert "Is a directory" in ctl.error(1, "import", tmp_path)
    assert ctl("import", "-") == b"0 keys stored\n"


def test_a_terminal_gets_a_progress_bar(ctl, tmp_path):
    (tmp_path / "file").write_text(LINES)
    shown = ctl.on_terminal("import", tmp_path / "file")
    assert "100%" in shown and shown.endswith("\r\x1b[K5 keys stored\n")
