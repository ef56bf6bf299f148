"""The .deb's own part: dependencies, the user, the unit, upgrades and removal."""

import re
import time

from installation import DEB, IS_ROOT, TIMEOUT, new_folder, run


def setting(debian, name):
    """All the values that the unit gives `name`."""
    return re.findall(rf"^{name}=(.*)$", debian.unit.read_text(), re.MULTILINE)


def package_names(field):
    return set(re.findall(r"(?:^|, )([^ ,\n]+)", field))


def test_each_library_that_a_program_needs_is_a_dependency(debian):
    depends = package_names(run("dpkg-deb", "--field", DEB, "Depends"))
    headers = run("objdump", "--private-headers", *(debian.prefix / "bin").iterdir())
    libraries = set(re.findall(r"NEEDED +(\S+)", headers))
    assert any(name.startswith("libgrpc++") for name in libraries)
    found = run("dpkg", "--search", *(f"*/x86_64-linux-gnu/{name}" for name in libraries))
    owners = set(re.findall(r"^([^: ]+):", found, re.MULTILINE))
    # A dependency may be on a name that the package provides.
    names = run("dpkg-query", "--show", "--showformat=${Package}, ${Provides}\n", *owners)
    assert [line for line in names.splitlines() if not depends & package_names(line)] == []


def test_only_root_can_change_what_is_installed():
    for line in run("dpkg-deb", "--contents", DEB).splitlines():
        assert re.match(r"(drwxr-xr-x|-rwxr-xr-x|-rw-r--r--) root/root .* \./(usr|etc)/", line)


def test_there_is_a_user_with_a_private_folder_and_nothing_is_started(debian):
    (user,) = setting(debian, "User")
    entry = re.search(rf"^{user}:.*", (debian.root / "etc/passwd").read_text(), re.MULTILINE)
    _, _, uid, _, _, _, shell = entry[0].split(":")
    assert 0 < int(uid) < 1000 and shell == "/usr/sbin/nologin"
    assert debian.state.stat().st_mode & 0o777 == 0o700
    assert debian.state.stat().st_uid == int(uid) or not IS_ROOT
    assert not list((debian.root / "etc").rglob("pangolind.service"))
    report = debian.run("pangolind", "--config", debian.config, "--check-config")
    assert 'pool = "/var/lib/pangolin/pool"' in report


def test_an_upgrade_keeps_the_config_and_a_purge_keeps_the_pool(debian):
    with debian.serving("--create", "64MiB") as address:
        debian.run("pangolinctl", "-s", address, "put", "only", "copy")
    edited = debian.config.read_text() + "# edited\n"
    debian.config.write_text(edited)
    run("systemctl", f"--root={debian.root}", "enable", "pangolind")

    debian.dpkg("--install", DEB)
    debian.dpkg("--remove", "pangolin")
    assert debian.config.read_text() == edited and not (debian.prefix / "bin").exists()
    assert "Keeping the data" in debian.dpkg("--purge", "pangolin")
    assert not debian.config.exists()
    assert not list((debian.root / "etc/systemd").glob("system/*/*"))

    debian.dpkg("--install", DEB)
    with debian.serving() as address:
        assert debian.run("pangolinctl", "-s", address, "get", "only") == "copy"


def test_systemd_accepts_the_unit_and_finds_it_hardened(debian, tmp_path):
    # systemd checks that the programs and man pages exist, so it needs their paths in this tree.
    unit = tmp_path / debian.unit.name
    unit.write_text(debian.unit.read_text().replace("=/usr/bin/", f"={debian.prefix}/bin/"))
    assert setting(debian, "Type") == ["notify"]
    # An unknown key or a bad value is only a warning.
    assert "pangolind" not in run("bash", "-c", 'systemd-analyze verify "$0" 2>&1', unit,
                                  variables={"MANPATH": f"{debian.prefix}/share/man"})
    run("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)


def test_the_unit_leaves_dax_in_reach(debian):
    assert "char-dax rw" in setting(debian, "DeviceAllow")
    assert "-/mnt" in setting(debian, "ReadWritePaths")[0].split()
    for hides_devices_or_sys in ("PrivateDevices", "InaccessiblePaths", "TemporaryFileSystem"):
        assert not setting(debian, hides_devices_or_sys)


def system_calls_in(names):
    calls = set()
    for name in names:
        if name.startswith("@"):
            listing = run("systemd-analyze", "syscall-filter", name)
            calls |= system_calls_in(re.findall(r"^ +([@\w-]+)$", listing, re.MULTILINE))
        else:
            calls.add(name)
    return calls


def test_the_unit_allows_every_system_call_of_a_working_day(debian):
    allowed = set()
    for value in setting(debian, "SystemCallFilter"):
        calls = system_calls_in(value.lstrip("~").split())
        allowed = allowed - calls if value.startswith("~") else allowed | calls

    folder = new_folder()
    folder.chmod(0o777)
    summary = folder / "calls"
    # -D leaves the daemon the process that was started.
    strace = ["strace", "-D", "-f", "-c", "-U", "name", "-o", summary]
    with debian.serving("--create", "64MiB", "--allow-fault-injection", wrapper=strace) as address:
        for words in ("put k v", "inject --key k --kind media-error", "get k", "scrub",
                      "grow 128MiB", f"backup {debian.state}/backup", "status"):
            debian.run("pangolinctl", "-s", address, *words.split())
    deadline = time.monotonic() + TIMEOUT
    while "total" not in summary.read_text():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    used = set(re.findall(r"^\w+", summary.read_text(), re.MULTILINE)) - {"syscall", "total"}
    assert {"fallocate", "mprotect", "fdatasync", "mincore"} <= used
    # Reading the bad-block list of real DAX takes ioctl too, and a view of a disk mremap.
    assert used | {"ioctl", "mremap"} <= allowed
