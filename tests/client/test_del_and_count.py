"""pangolinctl count, and del with several keys or a range."""

import pytest


@pytest.fixture
def filled(daemon):
    daemon.load({key: b"v" for key in (b"a/1", b"a/2", b"b/1", b"[x,y]", b"-dash", b"++")})
    return daemon


def test_count_prints_a_number(ctl, filled):
    assert ctl("count") == b"6\n"
    assert ctl("count", "--prefix", "a/", "--start", "a/2") == b"1\n"
    assert ctl.json("count", "--hex", "--end", "2d") == {"count": 1}


def test_del_takes_several_keys_as_they_are_typed(ctl, filled):
    assert ctl("del", "[x,y]", "++", "--", "-dash") == b"3\n"
    result = ctl.run("del", "a/1", "absent", "a/2", "missing", status=3)
    assert result.stdout == b"2\n" and result.stderr.count(b"not found\n") == 2
    assert list(filled.contents()) == [b"b/1"]


def test_del_says_how_many_of_a_range_went(ctl, filled):
    assert ctl("del", "--prefix", "a/") == b"2\n"
    assert ctl("del", "--prefix", "a/") == b"0\n"
    assert ctl.json("del", "--start", "b", "--end", "c") == {"deleted": 1}
    assert ctl("del", "--all") == b"3\n"


@pytest.mark.parametrize("words", [
    (), ("--prefix", ""), ("--prefix=",), ("--start", "", "--end", ""), ("a/1", "--prefix", "a"),
    ("a/1", "--all"), ("--all", "--prefix", ""), ("a/1", "a/2", "--if-version", "1"),
    ("--prefix", "a", "--if-version", "1"), ("a/1", "--if-verison", "1"), ("a/1", ""),
    ("--prefix", "a", "b"),
])
def test_a_doubtful_del_is_a_usage_error_and_deletes_nothing(ctl, filled, words):
    ctl.error(2, "del", *words)
    assert filled.count() == 6
