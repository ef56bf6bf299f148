"""Settings from flags, the environment and the file."""

import os
import re
import subprocess
import tomllib

import pytest

from harness import BIN, TIMEOUT, Client, wait_until
from protos import REPOSITORY, admin

EXAMPLE = (REPOSITORY / "config/pangolind.toml").read_text()


@pytest.fixture
def check(pool, tmp_path):
    """Runs --check-config on a file with these contents."""
    def run(contents, *flags, **variables):
        path = tmp_path / "p.toml"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return subprocess.run([BIN / "pangolind", "--config", path, "--check-config", *flags],
                              env=pool.environment | variables, capture_output=True, text=True,
                              cwd=tmp_path, timeout=TIMEOUT, check=False)
    return run


def values(result):
    assert result.returncode == 0, result.stderr
    return tomllib.loads(result.stdout)


def origins(result):
    return dict(re.findall(r"^(?:# )?(\w+) .*  # (.*)$", result.stdout, re.MULTILINE))


def mistake(result):
    assert result.returncode == 2, result.stdout
    return result.stderr


def test_flags_beat_the_environment_which_beats_the_file(check, tmp_path):
    result = check('pool = "/p"\nworkers = 3\nrows = 30\nmax_streams = 30\ninsecure = true\n',
                   "--workers", "5", PANGOLIN_WORKERS="4", PANGOLIN_ROWS="40",
                   PANGOLIN_INSECURE="no", PANGOLIN_MAX_STREAMS="", PANGOLIN_SERVER="not ours")
    wanted = {"workers": (5, "flag --workers"), "rows": (40, "environment PANGOLIN_ROWS"),
              "max_streams": (30, f"file {tmp_path}/p.toml:4"), "log_level": ("info", "default"),
              "insecure": (False, "environment PANGOLIN_INSECURE")}
    assert {key: (values(result)[key], origins(result)[key]) for key in wanted} == wanted


def test_a_higher_list_replaces_a_lower_one(check, tmp_path):
    (tmp_path / "run").mkdir()
    file = 'pool = "p"\nlisten = ["127.0.0.1:2001", "unix:run/s"]\n'
    assert values(check(file))["listen"] == ["127.0.0.1:2001", f"unix:{tmp_path}/run/s"]
    assert values(check(file))["pool"] == f"{tmp_path}/p"
    variable = {"PANGOLIN_LISTEN": "127.0.0.1:2002, 127.0.0.2:2003"}
    assert values(check(file, **variable))["listen"] == ["127.0.0.1:2002", "127.0.0.2:2003"]
    assert values(check(file, "--listen=unix:a", "--listen=unix:b", **variable))["listen"] == [
        "unix:a", "unix:b"]


def test_the_daemon_runs_on_what_the_layers_give(pool, tmp_path):
    (tmp_path / "p.toml").write_text(f'pool = "{pool.path}"\ncreate = "70 mb"\nrows = 20\n'
                                     'listen = "unix:socket"\nallow_fault_injection = true\n')
    variables = {"PANGOLIN_CONFIG": str(tmp_path / "p.toml"), "PANGOLIN_ROWS": "30",
                 "PANGOLIN_LOG_LEVEL": "error"}
    with subprocess.Popen([BIN / "pangolind"], env=pool.environment | variables,
                          stderr=subprocess.PIPE) as process:
        try:
            wait_until((tmp_path / "socket").exists)
            client = Client(f"unix:{tmp_path}/socket", [("grpc.initial_reconnect_backoff_ms", 100)])
            status = client.admin.GetStatus(admin.GetStatusRequest(), TIMEOUT, wait_for_ready=True)
            assert status.settings.rows == 30 and 69.9e6 < status.space.pool_bytes <= 70e6
            assert client.inject(region="REGION_FREE_SPACE").length_bytes
        finally:
            process.terminate()
        assert process.stderr.read() == b""


def test_the_example_and_the_manual_name_every_setting(check, pool):
    keys = set(origins(check(EXAMPLE)))
    flags = set(re.findall(r"^  --([a-z-]+)", pool.run("pangolind", "--help").stdout, re.M))
    assert {key.replace("_", "-") for key in keys} == flags - {"config", "check-config", "version"}
    assert set(re.findall(r"^#?(\w+) = ", EXAMPLE, re.MULTILINE)) == keys
    manual = (REPOSITORY / "docs/configuration.md").read_text()
    assert flags - {"version"} <= set(re.findall(r"--([a-z-]+)", manual))


def test_the_example_s_commented_values_parse_and_are_the_defaults(check):
    defaults = values(check(EXAMPLE))
    assert defaults["pool"] == "/var/lib/pangolin/pool" and "create" not in defaults
    result = check(re.sub(r"^#(\w+ = )", r"\1", EXAMPLE, flags=re.MULTILINE).replace(
        "/etc/pangolin/", "missing/"))
    assert "cannot read" in result.stderr and "missing/tokens" in result.stderr
    assert all(origin.startswith("file") for origin in origins(result).values())
    del defaults["workers"]
    if defaults["max_bytes_in_flight"] < 512 << 20:  # on a machine of less than 4 GiB
        for key in ("max_bytes_in_flight", "max_connections", "max_streams", "cache"):
            del defaults[key]
    assert tomllib.loads(result.stdout).items() >= defaults.items()


def test_the_report_is_a_config_file(check):
    result = check("pool = '/a \"b\" \\ é'\ncreate = '1.5 GiB'\nscrub_interval = '7d'\n")
    assert values(result)["pool"] == '/a "b" \\ é'
    assert values(check(result.stdout)) == values(result)


PLAIN = '# café\npool = "/pools/é"  # naïve\ncreate = "1GiB"\n'


@pytest.mark.parametrize("contents", [
    PLAIN.encode("utf-8-sig"), PLAIN.encode("utf-16"), PLAIN.encode("utf-16-le"),
    PLAIN.encode("utf-16-be"), ("\ufeff" + PLAIN).encode("utf-16-be"), PLAIN.encode("utf-32"),
    PLAIN.replace("\n", "\r\n").encode("utf-16"), PLAIN.replace("\n", "\r\n").encode() + b"\x1a",
    PLAIN.replace("\n", "\r"), PLAIN.strip(), PLAIN.replace('"1GiB"', "1 GiB # it's bare"),
    PLAIN.encode().replace("café".encode(), b"caf\xe9").replace("ï".encode(), b"\xef"),
], ids=lambda contents: "")
def test_a_file_is_read_however_it_was_saved(check, contents):
    result = values(check(contents))
    assert (result["pool"], result["create"]) == ("/pools/é", 1 << 30)


@pytest.mark.parametrize("key, spellings", [
    ("create", {"1GiB": 2**30, "1 gb": 10**9, "1G": 10**9, "1gi": 2**30, "1.5 GiB": 3 * 2**29,
                "100000000": 10**8}),
    ("scrub_interval", {"90s": "1m30s", "1h": "1h", "1h 30m": "1h30m", "1.5H": "1h30m",
                        "7d": "168h", "5 min": "5m", "0": "0", "1ns": "1ms"}),
])
def test_units_mean_the_same_in_every_layer(check, key, spellings):
    for text, meaning in spellings.items():
        assert values(check(f'pool = "/p"\n{key} = {text}'))[key] == meaning, text
    text, meaning = list(spellings.items())[1]
    for result in (check(f'pool = "/p"\n{key} = "{text}"'),
                   check('pool = "/p"', **{f"PANGOLIN_{key.upper()}": text}),
                   check('pool = "/p"', "--" + key.replace("_", "-"), text)):
        assert values(result)[key] == meaning


@pytest.mark.parametrize("line, cause", [
    ("wokers = 2", "unknown key 'wokers'; the nearest is 'workers'"),
    ("scrub-interval = '1h'", "the nearest is 'scrub_interval'"),
    ("token = 'x'", "the nearest is 'token_file'"),
    ("[tls]\ncert = 'x'", "'tls.cert' (this file has no [sections]); the nearest is 'tls_cert'"),
    ("check_config = true", "unknown key"),
    ("pool = '/q'", "redefine"),
    ("drain_timeout = 5", "drain_timeout: '5' is not a duration: it has no unit"),
    ("scrub_interval = '1M'", "minutes or months"),
    ("create = '1,5GiB'", "thousands or a fraction"),
    ("create = '1.000 MB'", "thousands or a fraction"),
    ("create = 128", "too small"),
    ("workers = 2.5", "whole number"),
    ("workers = 0", "workers: "),
    ("workers = ['1', '2']", "one value, not a list"),
    ("listen = []", "the list is empty"),
    ("listen = '127.0.0.1:1,127.0.0.1:2'", "neither a URL nor a list"),
    ("listen = 'http://127.0.0.1:1'", "neither a URL nor a list"),
    ("metrics_listen = 'http://127.0.0.1:1'", "is not HOST:PORT"),
    ("listen = 127.0.0.1:7379", "text goes in quotes"),
    ("log_level = \u201cinfo\u201d", "straight quotes"),
    ("log_level: info", "key = value"),
    ("log_level = 'loud'", "debug, info, warning, error"),
    ("insecure = 'perhaps'", "true or false"),
    ("token_file = false", "takes PATH"),
    ("token_file = ''", "the path is empty"),
    ("max_bytes_in_flight = '1MiB'", "16 MiB"),
    ("cache = '2TiB'", "is not from 0"),
    ("tls_key = '/caf\udce9'", "save the file as UTF-8"),
])
def test_a_mistake_names_its_line_and_cause(check, line, cause):
    contents = f"pool = '/p'\n# note\n{line}\nrows = 50\n".encode(errors="surrogateescape")
    message = mistake(check(contents, "--workers", "1"))
    assert "p.toml:3: " in message and cause in message


def test_addresses_that_overlap_fail_the_check(check):
    def listening(first, second, flag="--listen"):
        return check("pool = '/p'", "--insecure", "--listen", first, flag, second)

    for pair in (("127.0.0.1:1", "127.0.0.1:1"), ("127.0.0.1:1", "0.0.0.0:1"),
                 ("[::]:1", "[::1]:1"), ("unix:/s", "unix:///s"), ("unix:s", "unix:./s"),
                 ("localhost:1", "127.0.0.1:1", "--metrics-listen")):
        assert "cannot listen on both" in mistake(listening(*pair))
    for pair in (("127.0.0.1:0", "127.0.0.1:0"), ("127.0.0.1:2001", "127.0.0.2:2001"),
                 ("0.0.0.0:2001", "0.0.0.0:2002"), ("unix:s", "unix:t")):
        assert values(listening(*pair))["listen"] == list(pair)
    # The host may have no IPv6.
    assert "both" not in listening("0.0.0.0:2001", "[::1]:2001").stderr


@pytest.mark.parametrize("flag, address, cause", [
    ("--listen", "192.0.2.1:7379", "no such address"),
    ("--metrics-listen", "192.0.2.1:7380", "no such address"),
    ("--metrics-listen", "[::1]:7380", "IPv4 only"),
    ("--listen", "unix:missing/socket", "No such file"),
    ("--listen", "unix:p.toml/socket", "Not a directory"),
    ("--listen", "unix:p.toml", "other than a socket"),
])
def test_an_address_that_could_never_be_bound_fails_the_check(check, flag, address, cause):
    assert cause in mistake(check("pool = '/p'", "--insecure", flag, address))


def test_the_check_passes_what_is_only_taken_or_not_there_yet(check, start, pool):
    local = f"unix:{pool.folder}/socket"
    daemon = start(flags=("--listen", local))
    assert values(check("pool = '/p'", "--listen", daemon.address, "--listen", local))
    later = check("pool = '/p'", "--listen", f"unix:/run/pangolin-{os.getpid()}/socket")
    assert values(later) and "must make it" in later.stderr
    assert daemon.put(b"k", b"v") and Client(local).value(b"k") == b"v"


def test_other_mistakes_name_their_source(check, pool):
    assert "PANGOLIN_ROWS: 'many'" in mistake(check("pool = '/p'", PANGOLIN_ROWS="many"))
    assert "--pool is required" in mistake(check(""))
    assert "need each other" in mistake(check("pool = '/p'\ntls_cert = 'c'"))
    assert "needs --tls-cert" in mistake(check("pool = '/p'\ntls_client_ca = 'c'"))
    assert "cut short" in mistake(check("pool = '/p'".encode("utf-16")[:-1]))
    missing = pool.run("pangolind", "--config", pool.folder / "none.toml")
    assert missing.returncode == 1 and "none.toml: No such file" in missing.stderr
