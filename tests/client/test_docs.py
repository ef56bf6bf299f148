"""The examples in docs/api.md and docs/cli.md, run as written against an installed client."""

import os
import re
import subprocess
import sys

import pytest

from ctl import VERBS, options_in_help
from harness import BIN, SANITIZED, TIMEOUT
from protos import REPOSITORY


def blocks(page):
    text = (REPOSITORY / "docs" / page).read_text()
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def examples(page, language):
    """Each block in `language` that is followed by what it prints."""
    found = blocks(page)
    pairs = [pytest.param(code, output, id=f"block{number}")
             for number, ((kind, code), (after, output)) in enumerate(zip(found, found[1:]))
             if (kind, after) == (language, "text")]
    assert pairs
    return pairs


def command(start):
    (found,) = (code for kind, code in blocks("api.md") if kind == "sh" and code.startswith(start))
    return found.strip()


def succeed(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    subprocess.run(["cmake", "--install", BIN.parent, "--component", "client", "--prefix", folder],
                   check=True, timeout=TIMEOUT)
    return folder


def test_the_program_and_its_completion_are_installed(prefix):
    assert os.access(prefix / "bin/pangolinctl", os.X_OK)
    assert "complete -F" in (prefix / "share/bash-completion/completions/pangolinctl").read_text()


@pytest.mark.parametrize("code, output", examples("api.md", "cpp"))
def test_cpp(ctl, prefix, tmp_path, code, output):
    (tmp_path / "example.cc").write_text(code)
    ctl.environment["PKG_CONFIG_PATH"] = str(next(prefix.rglob("pkgconfig")))
    sanitize = os.environ.get("PANGOLIN_SANITIZE")
    build = command("c++") + (f" -fsanitize={sanitize}" if sanitize else "")
    assert succeed(ctl.shell(f"{build}\n./a.out {ctl.address}", cwd=tmp_path)) == output


@pytest.mark.parametrize("code, output", examples("api.md", "python"))
def test_python(ctl, tmp_path, code, output):
    (tmp_path / "example.py").write_text(code)
    (tmp_path / "proto").symlink_to(REPOSITORY / "proto")
    script = f"{command('protoc')}\n{sys.executable} example.py {ctl.address}"
    assert succeed(ctl.shell(script, cwd=tmp_path)) == output


@pytest.mark.parametrize("code, output", examples("cli.md", "sh"))
def test_shell(ctl, code, output):
    assert succeed(ctl.shell(code)) == output


@pytest.mark.skipif(SANITIZED, reason="benchmarks are not built under a sanitizer")
def test_the_client_s_benchmark_runs(ctl):
    brief = f"--server {ctl.address} --keys 500 --seconds 0.02 --rounds 1"
    report = succeed(ctl.shell(f"client_bench {brief}"))
    assert re.search(r"^unary, 64 in flight +[1-9]\d* +[1-9]\d*$", report, re.MULTILINE)
    assert re.search(r"^client, asynchronous / unary.*\dx$", report, re.MULTILINE)


@pytest.mark.parametrize("program, verbs", [
    ("pangolinctl", VERBS),
    ("pangolind", ()),
    ("pangolin-pool", ("create", "info", "check", "salvage", "restore")),
])
def test_every_option_is_documented(program, verbs):
    page = (REPOSITORY / "docs/cli.md").read_text()
    section = page.split(f"\n## {program}\n")[1].split("\n## ")[0]
    if program == "pangolind":
        section = (REPOSITORY / "docs/configuration.md").read_text()
    options = options_in_help(program).union(*(options_in_help(program, verb) for verb in verbs))
    assert options - {"--help", "--version"} <= set(re.findall(r"--[a-z-]+", section))
