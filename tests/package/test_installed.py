"""What either way of installing must give."""

import os
import pathlib
import re
import shutil
import subprocess

import pytest

from installation import WORK, run

CONSUMER = pathlib.Path(__file__).parent / "consumer"


def test_a_user_serves_grows_backs_up_and_restores(installed):
    backup = installed.state / "backup"
    installed.run("pangolin-pool", "create", installed.pool, "--size", "64MiB")
    with installed.serving() as address:
        installed.run("pangolinctl", "-s", address, "put", "greeting", "hello")
        assert "to 128 MiB" in installed.run("pangolinctl", "-s", address, "grow", "128MiB")
        installed.run("pangolinctl", "-s", address, "backup", backup)
    assert {path.stat().st_mode & 0o777 for path in (installed.pool, backup)} == {0o600}
    installed.pool.unlink()
    installed.run("pangolin-pool", "restore", backup, installed.pool)
    with installed.serving() as address:
        assert installed.run("pangolinctl", "-s", address, "get", "greeting") == "hello"


def test_another_project_builds_against_both_libraries(installed, tmp_path):
    run("cmake", "-S", CONSUMER, "-B", tmp_path, f"-DCMAKE_PREFIX_PATH={installed.prefix}")
    assert f"Pangolin_DIR:PATH={installed.prefix}/" in (tmp_path / "CMakeCache.txt").read_text()
    run("cmake", "--build", tmp_path, "--parallel", "2")
    assert "grpc" not in (tmp_path / "CMakeFiles/uses_engine.dir/link.txt").read_text()
    assert run(tmp_path / "uses_engine", tmp_path / "pool") == "from the engine\n"
    with installed.serving("--create", "64MiB") as address:
        assert run(tmp_path / "uses_client", address) == "from the client\n"


def test_the_engine_is_found_where_the_client_cannot_be(tmp_path):
    shutil.copytree(WORK / "prefix", tmp_path / "prefix", ignore=shutil.ignore_patterns("bin"))
    for path in tmp_path.rglob("PangolinClientTargets.cmake"):
        path.unlink()
    (tmp_path / "CMakeLists.txt").write_text("""
        cmake_minimum_required(VERSION 3.25)
        project(Probe CXX)
        find_package(Pangolin REQUIRED ${parts})
        get_target_property(must_exist Pangolin::engine TYPE)""")
    configure = ["cmake", "-S", tmp_path, "-B", tmp_path / "build",
                 f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix"]
    run(*configure)
    result = subprocess.run([*configure, "-Dparts=engine;client"], capture_output=True, text=True,
                            check=False)
    assert result.returncode != 0 and "Pangolin::client is not installed" in result.stderr


def test_the_rest_is_there(installed):
    for path in ("share/pangolin/alerts.yml", "share/pangolin/haproxy.cfg",
                 "share/pangolin/proto/pangolin/v1/admin.proto",
                 "share/bash-completion/completions/pangolinctl", "share/doc/pangolin/copyright",
                 "share/doc/pangolin/docs/operations.md"):
        assert (installed.prefix / path).stat().st_size > 0
    (pc_file,) = installed.prefix.rglob("pangolin-client.pc")
    folders = [run("pkg-config", f"--variable={name}", pc_file).strip()
               for name in ("includedir", "libdir")]
    assert os.path.exists(folders[0] + "/pangolin/client.h")
    assert os.path.exists(folders[1] + "/libpangolin_client.a")


@pytest.mark.parametrize("program, section, a_verb", [
    ("pangolind", 8, None), ("pangolinctl", 1, "backup"), ("pangolin-pool", 8, "restore")])
def test_a_man_page_has_every_word_of_the_help(debian, program, section, a_verb):
    page = run("bash", "-c", 'man --warnings --nh --nj -M "$@" 2>&1', "-",
               debian.prefix / "share/man", str(section), program)
    assert "warning:" not in page
    overview = debian.run(program, "--help")
    verbs = re.findall(r"^  ([a-z]+)  ", overview, re.MULTILINE)
    assert a_verb in verbs if a_verb else not verbs

    def words(text):
        return set(re.findall(r"[\w-]+", text.replace(f"{debian.prefix}/bin/", "").lower()))

    for text in (overview, *(debian.run(program, verb, "--help") for verb in verbs)):
        assert words(text) - {"usage"} <= words(page)
