"""Runs the real programs, and talks to the daemon as any Python user would."""

import concurrent.futures
import contextlib
import functools
import hashlib
import os
import pathlib
import re
import signal
import subprocess
import threading
import time
import urllib.request

import grpc
import pytest

import protos
from protos import admin, kv

KIB = 1 << 10
MIB = 1 << 20
PAGE = 4 * KIB
# Only a hang should reach this, even under a sanitizer on a busy machine.
TIMEOUT = 120
BIN = pathlib.Path(os.environ.get("PANGOLIN_BIN", protos.REPOSITORY / "build/bin")).resolve()
SANITIZED = bool(os.environ.get("PANGOLIN_SANITIZE"))
Code = grpc.StatusCode
METRICS = ("--metrics-listen", "127.0.0.1:0")
# Without window probing a client takes in little more than it is asked for.
SMALL_WINDOW = [("grpc.http2.bdp_probe", 0)]


class Pool:
    """Where a pool lives, and on which medium."""

    def __init__(self, folder, medium):
        self.folder = pathlib.Path(folder)
        self.path = self.folder / "test.pool"
        self.medium = medium
        self.environment = {k: v for k, v in os.environ.items()
                            if not k.startswith(("PMEM_", "PANGOLIN_"))}
        if medium == "pmem":
            self.environment["PMEM_IS_PMEM_FORCE"] = "1"

    def run(self, program, *arguments, wrapper=()):
        return subprocess.run([*wrapper, BIN / program, *map(str, arguments)], env=self.environment,
                              capture_output=True, text=True, timeout=TIMEOUT, check=False)

    def tool(self, verb, *arguments):
        return self.run("pangolin-pool", verb, self.path, *arguments)

    def read(self, offset, length):
        with open(self.path, "rb") as file:
            return os.pread(file.fileno(), length, offset)

    def overwrite(self, offset, data):
        with open(self.path, "r+b") as file:
            assert os.pwrite(file.fileno(), data, offset) == len(data)

    def invert(self, offset, length):
        self.overwrite(offset, bytes(byte ^ 0xff for byte in self.read(offset, length)))

    def digest(self):
        with open(self.path, "rb") as file:
            return hashlib.file_digest(file, "sha1").digest()

    def files(self):
        return sorted(path.name for path in self.folder.iterdir())


class _ChannelWithToken:
    """Stock call credentials need TLS, and interceptors change how errors are raised."""

    def __init__(self, channel, token):
        self.close = channel.close
        self._channel = channel
        self._metadata = [("authorization", f"Bearer {token}")]

    def __getattr__(self, shape):
        return lambda *arguments, **options: functools.partial(
            getattr(self._channel, shape)(*arguments, **options), metadata=self._metadata)


class Client:
    """One connection."""

    def __init__(self, address, options=(), token=None, tls=None):
        options = [("grpc.max_receive_message_length", 80 * MIB),
                   ("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0), *options]
        self.channel = (grpc.secure_channel(address, tls, options) if tls
                        else grpc.insecure_channel(address, options))
        if token:
            self.channel = _ChannelWithToken(self.channel, token)
        self.kv = protos.kv_grpc.KvStub(self.channel)
        self.admin = protos.admin_grpc.AdminStub(self.channel)
        self.cluster = protos.cluster_grpc.ClusterStub(self.channel)
        self.health = protos.health_grpc.HealthStub(self.channel)

    def put(self, key, value, **fields):
        return self.kv.Put(kv.PutRequest(key=key, value=value, **fields), TIMEOUT).version

    def get(self, key):
        return self.kv.Get(kv.GetRequest(key=key), TIMEOUT)

    def value(self, key):
        answer = self.get(key)
        return answer.value if answer.found else None

    def delete(self, key, **fields):
        return self.kv.Delete(kv.DeleteRequest(key=key, **fields), TIMEOUT).found

    def txn(self, operations):
        return self.kv.Txn(kv.TxnRequest(operations=operations), TIMEOUT).results

    def pipeline(self, operations):
        request = kv.PipelineRequest(operations=operations)
        (response,) = self.kv.Pipeline(iter([request]), TIMEOUT)
        return response.results

    def scan(self, **fields):
        pages = self.kv.Scan(kv.ScanRequest(**fields), TIMEOUT)
        return [entry for page in pages for entry in page.entries]

    def watch(self, **fields):
        return self.kv.Watch(kv.WatchRequest(**fields), 5 * TIMEOUT)

    def count(self, **fields):
        return self.kv.Count(kv.CountRequest(**fields), TIMEOUT).count

    def delete_range(self, **fields):
        return self.kv.DeleteRange(kv.DeleteRangeRequest(**fields), TIMEOUT).deleted

    def contents(self):
        return {entry.key: entry.value for entry in self.scan()}

    def load(self, values):
        operations = [protos.put(key, value) for key, value in values.items()]
        for first in range(0, len(operations), 200):
            for result in self.pipeline(operations[first:first + 200]):
                assert result.HasField("put"), result

    def status(self):
        return self.admin.GetStatus(admin.GetStatusRequest(), TIMEOUT)

    def scrub(self):
        return list(self.admin.Scrub(admin.ScrubRequest(), TIMEOUT))[-1]

    def inject(self, kind=admin.FAULT_KIND_SCRIBBLE, **fields):
        return self.admin.InjectFault(admin.InjectFaultRequest(kind=kind, **fields), TIMEOUT)

    def events(self, limit=0):
        return self.admin.ListEvents(admin.ListEventsRequest(limit=limit), TIMEOUT).events

    def lost_keys(self, limit=0):
        return self.admin.ListLostKeys(admin.ListLostKeysRequest(limit=limit), TIMEOUT)

    def serving(self, service=""):
        answer = self.health.Check(protos.health.HealthCheckRequest(service=service), TIMEOUT)
        return answer.status == answer.SERVING


class Daemon(Client):
    """A running pangolind, with a first connection to it."""

    def __init__(self, pool, log_path, size="64MiB", workers=2, listen="127.0.0.1:0",
                 scrub_interval="0", flags=("--allow-fault-injection",), wrapper=(), **client):
        self.log_path = log_path
        command = [*wrapper, BIN / "pangolind", "--pool", pool.path, "--create", size,
                   "--listen", listen, "--workers", str(workers),
                   "--scrub-interval", scrub_interval, *flags]
        with open(log_path, "wb") as log:
            self.process = subprocess.Popen(command, env=pool.environment, stderr=log)
        try:
            self.address = self.wait_for_log(r"listening on (\S+) ").group(1)
        except BaseException:
            self.process.kill()
            self.process.wait()
            raise
        super().__init__(self.address, **client)

    def log(self):
        return self.log_path.read_bytes().decode("ascii")

    def wait_for_log(self, pattern):
        def search():
            assert self.process.poll() is None, f"pangolind exited:\n{self.log()}"
            return re.search(pattern, self.log())
        return wait_until(search)

    def reload(self):
        """Sends SIGHUP, and returns whether the daemon took the new files."""
        def outcomes():
            return re.findall(r"reloaded|reload failed", self.log())
        before = len(outcomes())
        self.process.send_signal(signal.SIGHUP)
        return wait_until(lambda: outcomes()[before:]) == ["reloaded"]

    def metrics_text(self):
        url = re.search(r"metrics at (\S+/metrics)", self.log()).group(1)
        return http_get(url)

    def metrics(self):
        """Maps each series, written as on the page but with no prefix, to its value."""
        samples = re.findall(r"^pangolin_(.*) (\S+)$", self.metrics_text(), re.MULTILINE)
        return {series: float(value) for series, value in samples}

    def memory(self, field="RssAnon"):
        status = pathlib.Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{field}:\s+(\d+) kB", status).group(1)) * KIB

    @contextlib.contextmanager
    def memory_bounded_by(self, limit, field="RssAnon"):
        before = self.memory(field)
        yield
        # A sanitizer keeps freed memory in quarantine, so the figure means nothing there.
        assert SANITIZED or self.memory(field) - before < limit

    def wait_for_clean_exit(self):
        try:
            assert self.process.wait(TIMEOUT) == 0, self.log()
        finally:
            self.kill()

    def stop(self):
        self.channel.close()
        self.process.send_signal(signal.SIGTERM)
        self.wait_for_clean_exit()

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.channel.close()


def http_get(url):
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with without_proxy.open(url, timeout=TIMEOUT) as response:
        return response.read().decode()


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


@contextlib.contextmanager
def fails_with(code, pattern=""):
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert caught.value.code() == code, caught.value.details()
    assert re.search(pattern, caught.value.details()), caught.value.details()


def error_code(result):
    """The code of a Pipeline result, OK if it is no error."""
    return next(code for code in Code if code.value[0] == result.error.code)


@contextlib.contextmanager
def repeating(*steps, until_killed=False, seconds=5 * TIMEOUT):
    """Runs each step over and over on a thread of its own, and passes on what any of them raises.

    With `until_killed`, a step may end by finding that the daemon is gone.
    """
    done = threading.Event()
    deadline = time.monotonic() + seconds

    def repeat(step):
        try:
            while not done.is_set() and time.monotonic() < deadline:
                step()
        except grpc.RpcError as error:
            if not until_killed or error.code() != Code.UNAVAILABLE:
                raise

    with concurrent.futures.ThreadPoolExecutor(len(steps)) as threads:
        futures = [threads.submit(repeat, step) for step in steps]
        try:
            yield
        finally:
            done.set()
            for future in futures:
                future.result()
