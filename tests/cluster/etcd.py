"""A real etcd, of one member or several."""

import json
import os
import pathlib
import shutil
import subprocess

from local import PATIENCE, eventually, new_address

_ENVIRONMENT = {"PATH": os.environ["PATH"]}


class Member:
    def __init__(self, name, folder, address, peer_address, wrapper=()):
        self.name, self.address, self.peer_url = name, address, f"http://{peer_address}"
        self.data = pathlib.Path(folder) / name
        self.log_path = self.data.with_suffix(".log")
        self.wrapper, self.flags, self.process = wrapper, [], None

    def start(self):
        with open(self.log_path, "ab") as log:
            self.process = subprocess.Popen(
                [*self.wrapper, "etcd", "--name", self.name, "--data-dir", self.data,
                 "--listen-peer-urls", self.peer_url,
                 "--initial-advertise-peer-urls", self.peer_url, *self.flags],
                env=_ENVIRONMENT, stdout=log, stderr=log)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Etcd:
    """With `tls`, which is an authority, a certificate and a key, it asks for certificates too."""

    def __init__(self, folder, members=None, tls=None):
        self.members = members or [Member("etcd", folder, new_address(), new_address())]
        self.endpoints = ",".join(member.address for member in self.members)
        flags = ["--initial-cluster", ",".join(f"{m.name}={m.peer_url}" for m in self.members)]
        if len(self.members) == 1:  # it has nobody to wait for
            flags += ["--heartbeat-interval", "20", "--election-timeout", "100"]
        self._scheme, self._access = "https" if tls else "http", []
        if tls:
            authority, certificate, key = tls
            flags += ["--client-cert-auth", "--trusted-ca-file", authority,
                      "--cert-file", certificate, "--key-file", key]
            self._access = ["--cacert", authority, "--cert", certificate, "--key", key]
        for member in self.members:
            url = f"{self._scheme}://{member.address}"
            member.flags = [*flags, "--listen-client-urls", url, "--advertise-client-urls", url]

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        for member in self.members:
            member.start()
        self.wait_until_up()

    def wait_until_up(self):
        eventually(lambda: self._ctl("--command-timeout=300ms", "get", "any").returncode == 0,
                   lambda: self.members[0].log_path.read_text()[-2000:])

    def kill(self):
        for member in self.members:
            member.kill()

    def config(self, cluster):
        """What it holds for the cluster of that name, or None."""
        result = self._ctl("get", "--print-value-only", f"/pangolin/{cluster}/config")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout) if result.stdout.strip() else None

    def save(self, snapshot):
        assert self._ctl("snapshot", "save", snapshot).returncode == 0

    def restart_from(self, snapshot=None):
        """With no snapshot, it is wiped."""
        (member,) = self.members
        member.kill()
        shutil.rmtree(member.data)
        if snapshot:
            result = self._ctl("snapshot", "restore", snapshot, "--data-dir", member.data,
                               "--name", member.name,
                               "--initial-cluster", f"{member.name}={member.peer_url}",
                               "--initial-advertise-peer-urls", member.peer_url)
            assert result.returncode == 0, result.stderr
        self.start()

    def _ctl(self, *arguments):
        urls = ",".join(f"{self._scheme}://{member.address}" for member in self.members)
        return subprocess.run(["etcdctl", "--endpoints", urls, *self._access, *arguments],
                              env=_ENVIRONMENT, capture_output=True, text=True, timeout=PATIENCE,
                              check=False)
