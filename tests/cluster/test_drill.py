"""The README's drill on a cluster works as written, on what deploy/quickstart --cluster starts."""

import contextlib
import os
import pathlib
import random
import re
import signal
import socket
import subprocess

from harness import BIN, TIMEOUT
from local import eventually, memory_folder
from protos import REPOSITORY


def five_free_ports():
    """In a row, and below those that the kernel gives out."""
    while True:
        first = random.randrange(10000, 20000)
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for port in range(first, first + 5):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


@contextlib.contextmanager
def local_cluster(top, port):
    """Yields its output, once it is ready. Afterwards nothing of it may be left."""
    log = top / "output"
    with log.open("w") as file, subprocess.Popen(
            [REPOSITORY / "deploy/local-cluster", BIN, top / "build/cluster", str(port)],
            env=os.environ | {"PANGOLIN_POOL_SIZE": "64MiB"}, stdout=file, stderr=file) as script:
        try:
            eventually(lambda: "is ready" in log.read_text() or script.poll() is not None)
            assert script.poll() is None, log.read_text()
            yield log
            pids = [file.read_text().strip() for file in top.glob("build/cluster/*.pid")]
        finally:
            script.send_signal(signal.SIGTERM)
        assert script.wait(TIMEOUT) == 0, log.read_text()
    assert len(pids) == 4 and not any(pathlib.Path("/proc", pid).exists() for pid in pids)


def test_the_drill():
    readme = (REPOSITORY / "README.md").read_text()
    drill = re.search(r"^## Kill the primary$.*?^```sh\n(.*?)^```", readme, re.M | re.S).group(1)
    usual = int(re.search(r'build/cluster" (\d+)',
                          (REPOSITORY / "deploy/quickstart").read_text()).group(1))
    port = five_free_ports()
    drill = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda old: str(int(old[0]) - usual + port), drill)
    ctl = [BIN / "pangolinctl", "--server", f"127.0.0.1:{port + 1}"]

    def run(*command):
        return subprocess.run(command, cwd=top, text=True, stdin=subprocess.DEVNULL,
                              capture_output=True, timeout=TIMEOUT, check=False)

    with memory_folder() as folder:
        top = pathlib.Path(folder)
        (top / "build").mkdir()
        (top / "build/bin").symlink_to(BIN)
        with local_cluster(top, port) as log:
            result = run("bash", "-euo", "pipefail", "-c", drill)
            # On a busy machine the node may be back before the last line.
            assert result.returncode in (0, 5), result.stdout + result.stderr
            assert "still here" in result.stdout and "primary:" in result.stdout
            eventually(lambda: "starts again" in log.read_text())
            eventually(lambda: run(*ctl, "cluster", "status", "--verify").returncode == 0)
        with local_cluster(top, port):
            assert run(*ctl, "get", "farewell").stdout == "not yet"
