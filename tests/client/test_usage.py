"""pangolinctl with no server: help, mistakes, completion, and a server that is not there."""

import socket

import pytest

from ctl import ACTIONS, CALLS, NOWHERE, VERBS, Ctl, options_in_help
from protos import REPOSITORY, admin


@pytest.fixture
def ctl():
    return Ctl(NOWHERE)


def test_help_lists_every_verb_and_each_has_examples(ctl):
    overview = ctl.text("--help")
    for verb in VERBS:
        assert f"\n  {verb} " in overview
        assert f"pangolinctl {verb}" in ctl.text(verb, "--help").partition("Examples:")[2]
    assert ctl.text("--version").startswith("pangolinctl 0.")


def test_dash_h_is_help_where_no_data_is_due(ctl):
    assert ctl.text("-h") == ctl.text("--help")
    assert ctl.text("-h", "del") == ctl.text("del", "--help")
    for verb in set(VERBS) - {"put", "get", "del"}:
        assert ctl.text(verb, "-h") == ctl.text(verb, "--help")


@pytest.mark.parametrize("words", [
    "del -h", "get -h", "put -h", "get --hex -h", "--json del -h", "del -h --if-version 1",
    "put k -h", "put -h v", "put -h -h", "put -h -- v"])
def test_dash_h_in_place_of_data_shows_the_help_and_fails(ctl, words):
    verb = next(word for word in words.split() if word in VERBS)
    result = ctl.run(*words.split(), status=2)
    shown, _, line = result.stderr.decode().rpartition("pangolinctl: ")
    assert result.stdout == b"" and shown == ctl.text(verb, "--help")
    assert "put -- before" in line and f"{verb} --help" in line


@pytest.mark.parametrize("words", [
    "del -- -h", "put k -- -h", "scan --prefix -h", "scan --start -h --end -hz", "inject --key -h",
    "bench --prefix -h"])
def test_dash_h_that_is_clearly_data_goes_to_the_server(ctl, words):
    assert NOWHERE in ctl.error(4, *words.split())


@pytest.mark.parametrize("words, cause", [
    ("", "verb"),
    ("fetch k", "fetch"),
    ("get", "KEY"),
    ("get a b", "not expected"),
    ("get k --bogus", "--bogus"),
    ("put k -hT9aZ", "put -- before"),
    ("put k --help", "put -- before"),
    ("del -hQx3", "put -- before"),
    ("get --help=x", "put -- before"),
    ("backup -hourly", "put -- before"),
    ("get k --server unix:a,b", "comma"),
    ("get k --timeout 0", "--timeout"),
    ("get k --server=", "address"),
    ("status --server 127.0.0.1:99999", "address"),
    ("status --server http://127.0.0.1:7379", "address"),
    ("get --hex abc", "hexadecimal"),
    ("put --hex 6b zz", "hexadecimal"),
    ("put k v --file f", "excludes"),
    ("put k v --if-absent --if-version 1", "excludes"),
    ("put k v --if-version=-1", "whole number"),
    ("put k v --if-version 18446744073709551616", "whole number"),
    ("put k v --ttl 60", "unit"),
    ("put k v --ttl=-1s", "unit"),
    ("put k v --ttl d", "unit"),
    ("scan --limit 1e3", "whole number"),
    ("inject", "exactly one"),
    ("inject --key k --offset 0", "exactly one"),
    ("inject --region heap", "free-space"),
    ("inject --offset 0 --kind flood", "media-error"),
    ("inject --offset 99999999TiB", "size"),
    ("grow", "SIZE"),
    ("grow +1GiB", "new total"),
    ("grow -- -1", "not a size"),
    ("grow 0", "not a size"),
    ("grow 1.500GiB", "not a size"),
    ("grow 1,5GiB", "not a size"),
    ("grow 2GiG", "not a size"),
    ("grow 99999999TiB", "not a size"),
    ("grow 99999999999999999999", "not a size"),
    ("backup", "FILE"),
    ("backup /", "no name for a file"),
    ("status --tls-ca=", "empty"),
    ("status --token-file=", "empty"),
    ("status --tls-cert c", "--tls-key"),
    ("bench --workload g", "--workload"),
    ("bench --keys 0", "--keys"),
    ("bench --value-size 7", "from 8 to"),
    ("bench --prefix=", "--prefix"),
    ("bench --unary --batch 8", "unary"),
    ("bench --workload e --streams 2", "workload e"),
    ("bench --value-size 2MiB", "64 MiB"),
    ("bench --unary --value-size 64MiB", "1 GiB"),
    ("get \x1b[2J \x1b[2J", r"\x1b[2J"),
])
def test_a_mistake_is_one_line_that_names_it(ctl, words, cause):
    assert cause in ctl.error(2, *words.split())


def test_limits_are_refused_before_any_connection(ctl):
    assert "empty" in ctl.error(2, "get", "")
    assert "4096" in ctl.error(2, "put", "k" * 4097, "v")
    assert "64 MiB" in ctl.error(2, "put", "k", "--file", "/dev/zero")


def test_input_that_cannot_be_read_is_never_an_empty_value(ctl, tmp_path):
    assert "No such file" in ctl.error(1, "put", "k", "--file", tmp_path / "missing")
    assert "Is a directory" in ctl.error(1, "put", "k", "--file", tmp_path)
    closed = ctl.shell("pangolinctl put k <&-")
    assert closed.returncode == 1 and "standard input" in closed.stderr


@pytest.mark.parametrize("call", CALLS, ids=VERBS)
def test_a_refused_connection_is_one_line_and_status_4(ctl, call):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = "127.0.0.1:%d" % unheard.getsockname()[1]
        # The flag beats the environment, on either side of the verb.
        for words in (("--server", address, *call), (*call, "-s", address)):
            message = ctl.error(4, *words)
            assert address in message and "Connection refused" in message
    assert NOWHERE in ctl.error(4, *call)


@pytest.mark.parametrize("call", [("get", "k"), ("scan",), ("status",), ("scrub",)])
def test_a_silent_server_is_status_4(call):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        ctl = Ctl("127.0.0.1:%d" % silent.getsockname()[1])
        assert ctl.address in ctl.error(4, *call, "--timeout", "200ms")


def complete(ctl, line, **options):
    words = " ".join(f"'{word}'" for word in line.split(" "))
    result = ctl.shell(f"""
        set +e
        source {REPOSITORY}/client/ctl/pangolinctl.bash
        COMP_WORDS=(pangolinctl {words}) COMP_CWORD={line.count(" ") + 1}
        $(complete -p pangolinctl | cut -d' ' -f3)
        echo "${{COMPREPLY[*]}}" """, **options)
    assert result.stderr == ""
    return set(result.stdout.split())


def test_completion_offers_what_help_lists(ctl):
    assert complete(ctl, "") == complete(ctl, "--server host ") == set(VERBS)
    assert complete(ctl, "--") == options_in_help("pangolinctl")
    for verb in VERBS:
        assert complete(ctl, f"{verb} --") == options_in_help("pangolinctl", verb)
    assert complete(ctl, "cluster ") == set(ACTIONS)
    for action in ACTIONS:
        listed = options_in_help("pangolinctl", "cluster", action)
        assert complete(ctl, f"cluster {action} --") == listed


def test_completion_knows_each_option_s_values(ctl, tmp_path):
    (tmp_path / "logo.png").touch()
    regions = {name[7:].lower().replace("_", "-") for name in admin.Region.keys()[1:]}
    assert complete(ctl, "sc") == {"scan", "scrub"}
    assert complete(ctl, "inject --region ") == complete(ctl, "inject --region =") == regions
    assert complete(ctl, "inject --kind = m") == {"media-error"}
    assert complete(ctl, "put status --file lo", cwd=tmp_path) == {"logo.png"}
    assert complete(ctl, "backup lo", cwd=tmp_path) == {"logo.png"}
    assert complete(ctl, "--tls-ca lo", cwd=tmp_path) == {"logo.png"}
    assert complete(ctl, "put k --ttl ") == set()
