"""Runs pangolinctl as a script or a person would."""

import contextlib
import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios
import tty

from harness import BIN, TIMEOUT

VERBS = ("put", "get", "del", "scan", "count", "watch", "import", "status", "scrub", "events",
         "lost", "accept-loss", "grow", "backup", "cluster", "inject", "bench")
ACTIONS = ("init", "status", "handover", "remove", "force-primary")  # of the verb cluster
# The least that makes each verb call the server.
CALLS = [("put", "k", "v"), ("get", "k"), ("del", "k"), ("scan",), ("count",), ("watch",),
         ("import", os.path.join(os.path.dirname(__file__), "one-key.tsv")), ("status",),
         ("scrub",), ("events",), ("lost",), ("accept-loss",), ("grow", "1GiB"), ("backup", "-"),
         ("cluster", "status"), ("inject", "--key", "k"), ("bench",)]
# No server can be here, so a call that gets past the command line exits with 4.
NOWHERE = "unix:/dev/null/socket"


class Ctl:
    def __init__(self, address):
        self.address = address
        # The developer's own token and certificates are not for these servers.
        inherited = {name: value for name, value in os.environ.items()
                     if not name.startswith(("PANGOLIN_CLIENT_", "PANGOLIN_TOKEN"))}
        self.environment = {**inherited, "PANGOLIN_SERVER": address, "LC_ALL": "C.UTF-8",
                            "PATH": f"{BIN}:{os.environ['PATH']}"}

    def run(self, *arguments, status=0, stdin=b"", stdout=subprocess.PIPE, wrapper=()):
        result = subprocess.run([*wrapper, "pangolinctl", *arguments], env=self.environment,
                                input=stdin, stdout=stdout, stderr=subprocess.PIPE,
                                timeout=TIMEOUT, check=False)
        assert result.returncode == status, result.stderr
        return result

    def __call__(self, *arguments, **options):
        """Standard output of a call that has nothing to complain of."""
        result = self.run(*arguments, **options)
        assert result.stderr == b""
        return result.stdout

    def text(self, *arguments, **options):
        return self(*arguments, **options).decode()

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options))

    def error(self, status, *arguments, **options):
        """The message of a call that fails, which must be one line and all that it prints."""
        result = self.run(*arguments, status=status, **options)
        assert not result.stdout
        assert re.fullmatch(rb"pangolinctl: [^\x00-\x1f]+\n", result.stderr)
        return result.stderr.decode()

    def shell(self, script, **options):
        return subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], env=self.environment,
                              capture_output=True, text=True, timeout=TIMEOUT, check=False,
                              **options)

    def on_terminal(self, *arguments, status=0, columns=100):
        """All that a terminal receives from both streams."""
        screen, device = pty.openpty()
        tty.setraw(device)
        fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
        with subprocess.Popen(["pangolinctl", *arguments], env=self.environment,
                              stdin=subprocess.DEVNULL, stdout=device, stderr=device) as process:
            os.close(device)
            received = b""
            # Linux reports the end as EIO.
            with contextlib.suppress(OSError):
                while data := os.read(screen, 1 << 16):
                    received += data
            os.close(screen)
        assert process.returncode == status, received
        return received.decode()


def options_in_help(program, *verb):
    text = subprocess.check_output([BIN / program, *verb, "--help"], text=True, timeout=TIMEOUT)
    return set(re.findall(r"^  (?:-\w,)?(--[a-z-]+)", text, re.MULTILINE))
