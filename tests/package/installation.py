"""An installed Pangolin, and its daemon run the way systemd runs it."""

import contextlib
import os
import pathlib
import re
import socket
import subprocess
import tempfile

TIMEOUT = 120
# Where tests/package/run has put prefix/ and deb/.
WORK = pathlib.Path(os.environ["PANGOLIN_INSTALLED"])
(DEB,) = WORK.glob("deb/pangolin_*.deb")
IS_ROOT = os.geteuid() == 0
NOBODY = 65534
# None of the developer's own settings.
ENVIRONMENT = {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin", "LC_ALL": "C.UTF-8"}


def run(*command, variables=None, **options):
    result = subprocess.run(command, env=ENVIRONMENT | (variables or {}), capture_output=True,
                            text=True, timeout=TIMEOUT, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def as_owner_of(folder):
    """Options of subprocess that shed root."""
    info = folder.stat()
    return {"user": info.st_uid, "group": info.st_gid, "extra_groups": []} if IS_ROOT else {}


def new_folder(owner=None):
    folder = pathlib.Path(tempfile.mkdtemp(dir=WORK))
    folder.chmod(0o755)
    if owner is not None and IS_ROOT:
        os.chown(folder, owner, owner)
    return folder


class Installation:
    def __init__(self, prefix, config, state):
        self.prefix, self.config, self.state = prefix, config, state
        self.pool = state / "pool"

    def run(self, program, *arguments):
        return run(self.prefix / "bin" / program, *arguments, **as_owner_of(self.state))

    @contextlib.contextmanager
    def serving(self, *flags, wrapper=()):
        """Gives the address once the daemon has said that it is ready, which Type=notify needs."""
        folder = new_folder()
        # The config's own pool and ports may be those of a real server.
        command = [*wrapper, self.prefix / "bin/pangolind", "--config", self.config,
                   "--pool", self.pool, "--listen", "127.0.0.1:0",
                   "--metrics-listen", "127.0.0.1:0", *flags]
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, \
                open(folder / "log", "w") as log:
            systemd.bind(str(folder / "notify"))
            (folder / "notify").chmod(0o666)
            systemd.settimeout(TIMEOUT)
            daemon = subprocess.Popen(command, stderr=log, cwd="/", **as_owner_of(self.state),
                                      env=ENVIRONMENT | {"NOTIFY_SOCKET": str(folder / "notify")})
            try:
                while b"READY=1" not in systemd.recv(4096):
                    pass
                status = pathlib.Path(f"/proc/{daemon.pid}/status").read_text()
                assert "0" not in re.search(r"^Uid:(.*)", status, re.MULTILINE)[1].split()
                yield re.search(r"listening on (\S+)", (folder / "log").read_text())[1]
                daemon.terminate()
                assert daemon.wait(TIMEOUT) == 0
            finally:
                daemon.kill()
                daemon.wait()
                print((folder / "log").read_text())


class DebianRoot(Installation):
    """A tree that dpkg takes for this machine: it has the same packages, and no user but root."""

    def __init__(self):
        self.root = new_folder()
        for folder in ("etc", "var/lib/dpkg/info", "var/lib/dpkg/updates"):
            (self.root / folder).mkdir(parents=True)
        (self.root / "etc/passwd").write_text("root:x:0:0::/root:/bin/sh\n")
        (self.root / "etc/group").write_text("root:x:0:\n")
        (self.root / "var/lib/dpkg/info/format").write_text("1\n")
        packages = pathlib.Path("/var/lib/dpkg/status").read_text().split("\n\n")
        (self.root / "var/lib/dpkg/status").write_text("\n\n".join(
            entry for entry in packages if not entry.startswith("Package: pangolin\n")))
        self.dpkg("--install", DEB)
        super().__init__(self.root / "usr", self.root / "etc/pangolin/pangolind.toml",
                         self.root / "var/lib/pangolin")
        self.unit = self.prefix / "lib/systemd/system/pangolind.service"

    def dpkg(self, *arguments):
        return run(*([] if IS_ROOT else ["fakeroot"]), "dpkg", f"--root={self.root}",
                   f"--log={self.root}/dpkg.log", "--force-script-chrootless", *arguments)
