"""Starts each server on loopback and on a core of its own, and puts load on it."""

import contextlib
import csv
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc  # type: ignore[import]

from harness import RELEASE, TIMEOUT, BenchError, output_of

VALUE_BYTES = 100


@dataclass(frozen=True)
class Rig:
    programs: Path
    released_daemon: Path | None
    directory: Path
    server_core: int
    keys: int
    rounds: int
    seconds: float


@dataclass(frozen=True)
class Shape:
    """Each of `lanes` has one call of `batch` operations in flight. A batch of 1 is unary."""

    lanes: int
    batch: int


STREAMS = Shape(lanes=4, batch=64)
ONE_CLIENT = Shape(lanes=1, batch=1)


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                 for _ in range(count)]
    return ports


class Server:
    """Owns a process and a folder, and leaves neither behind once `stack` closes."""

    address = ""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig) -> None:
        self.rig = rig
        self.core: int | None = rig.server_core
        self.folder = Path(tempfile.mkdtemp(prefix="pangolin-bench-", dir=rig.directory))
        self.process: subprocess.Popen[bytes] | None = None
        stack.callback(shutil.rmtree, self.folder)
        stack.callback(self.kill)

    def launch(self, command: Sequence[object], ready: str, **variables: str) -> re.Match[str]:
        """Returns once the log matches `ready`."""
        environment = {name: value for name, value in os.environ.items()
                       if not name.startswith(("PMEM_", "ETCD_"))}
        log = self.folder / "log"
        pinning = [] if self.core is None else ["taskset", "--cpu-list", str(self.core)]
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                [*pinning, *map(str, command)],
                env=environment | variables, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        deadline = time.monotonic() + TIMEOUT
        while not (found := re.search(ready, log.read_text(errors="replace"))):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{command[0]} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.0002)
        return found

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def throughput(self, verb: str, shape: Shape, seconds: float = 0) -> float:
        """Operations a second in one run of "put" or "get", by default as long as the rig's."""
        raise NotImplementedError

    @contextlib.contextmanager
    def watched(self, idle: int = 0) -> Iterator[Callable[[], tuple[float, float]]]:
        """Has so many idle watches, or one of all keys. Yields a function that ends them, and
        returns how many changes came and how many a second."""
        command = [str(self.rig.programs / "watch_bench"), "--server", self.address,
                   f"--idle={idle}", f"--etcd={isinstance(self, Etcd)}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as watches:
            def end() -> tuple[float, float]:
                words = watches.communicate(timeout=TIMEOUT)[0].split()
                if watches.returncode != 0:
                    raise BenchError("a watch ended early")
                return float(words[0]), float(words[1])

            try:
                if watches.stdout is None or watches.stdout.readline() != b"watching\n":
                    raise BenchError("the watches did not begin")
                yield end
            finally:
                watches.kill()


class KvServer(Server):
    """One that pangolinctl can talk to."""

    keys = 0
    bench_flags: Sequence[str] = ()

    def ctl(self, *words: object) -> list[str]:
        return [str(self.rig.programs / "pangolinctl"), "--server", self.address, "--json",
                *map(str, words)]

    def bench_command(self, *flags: object) -> list[str]:
        """The keys of the workloads get and put are uniform unless `flags` say otherwise."""
        return self.ctl("bench", "--keys", self.keys, "--value-size", VALUE_BYTES,
                        *self.bench_flags, *flags)

    def bench(self, seconds: float, *flags: object) -> Any:
        return json.loads(output_of(
            *self.bench_command("--no-load", "--duration", f"{seconds}s", *flags)))

    def throughput(self, verb: str, shape: Shape, seconds: float = 0) -> float:
        calls = (("--unary", "--in-flight", shape.lanes) if shape.batch == 1
                 else ("--streams", shape.lanes, "--batch", shape.batch))
        report = self.bench(seconds or self.rig.seconds, "--workload", verb, *calls)
        return float(report["operations_per_second"])


class Idle(KvServer):
    bench_flags = ("--no-check",)

    def __init__(self, stack: contextlib.ExitStack, rig: Rig) -> None:
        super().__init__(stack, rig)
        self.keys = rig.keys
        self.address = self.launch([rig.programs / "idle_server"], r"listening on (\S+) ")[1]


class Pangolin(KvServer):
    def __init__(self, stack: contextlib.ExitStack, rig: Rig, *, emulate: bool = True,
                 keys: int = 0, spare_keys: int = 0, flags: Sequence[str] = (),
                 daemon: Path | None = None) -> None:
        super().__init__(stack, rig)
        self.keys = keys or rig.keys
        self._pool_mib = 64 + (self.keys + spare_keys) * 4 * VALUE_BYTES // 2**20
        self._daemon = daemon or rig.programs / "pangolind"
        self._flags = flags
        self.pool = self.folder / "pool"
        # Without syncs a pool on a disk fills ten times as fast.
        self._variables = {"PMEM_IS_PMEM_FORCE": "1"}
        self.start()
        output_of(*self.bench_command("--duration", "0"))
        if not emulate:
            self.stop()
            self._variables = {}
            self.drop_cache()
            self.start()

    def drop_cache(self) -> None:
        """For a daemon that is not running."""
        with self.pool.open("rb") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def warm(self) -> None:
        """Has it read every record."""
        subprocess.run(self.ctl("backup", "-"), stdout=subprocess.DEVNULL,
                       stderr=subprocess.DEVNULL, timeout=TIMEOUT, check=True)

    def stop(self) -> None:
        if self.process is not None:
            self.process.terminate()
            self.process.wait(TIMEOUT)

    def start(self) -> None:
        self.address = self.launch(
            [self._daemon, "--pool", self.pool, "--create", f"{self._pool_mib}MiB",
             "--listen", "127.0.0.1:0", "--workers", 1, *self._flags],
            r"listening on (\S+) ", **self._variables)[1]

    def insert(self, seconds: float, ttl: str) -> Any:
        return json.loads(output_of(self.rig.programs / "insert_bench", "--server", self.address,
                                    "--duration", f"{seconds}s", "--ttl", ttl))

    def repaired(self) -> int:
        return int(json.loads(output_of(*self.ctl("status")))["faults"]["repaired"])

    def anonymous_bytes(self) -> int:
        assert self.process is not None
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.partition("RssAnon:")[2].split()[0])

    def crash_and_restart(self, seconds: float,
                          between: Callable[[], None] = lambda: None) -> tuple[float, float]:
        """Kills it after so long a load of puts. Returns the seconds until it is gone, and those
        from the next start to an answer."""
        command = self.bench_command("--no-load", "--workload", "put", "--duration", "600s")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as load:
            try:
                self._await_work(lambda: load.poll() is None)
                time.sleep(seconds)
                killed = time.monotonic()
                self.kill()
                gone = time.monotonic()
            finally:
                load.kill()
        between()
        started = time.monotonic()
        self.start()
        # From this process, since the start of another would take longer than the recovery.
        with grpc.insecure_channel(self.address, [("grpc.enable_http_proxy", 0)]) as channel:
            # A GetRequest for the first key, and then the field that says it was found.
            answer = channel.unary_unary("/pangolin.v1.Kv/Get")(
                b"\x0a\x10bench/0000000000", timeout=TIMEOUT)
            answered = time.monotonic()
        if not answer.startswith(b"\x08\x01"):
            raise BenchError("a key is missing after a restart")
        return gone - killed, answered - started

    def _await_work(self, load_runs: Callable[[], bool]) -> None:
        """Returns once the daemon has used 50 ms more of its core."""
        assert self.process is not None
        stat = Path(f"/proc/{self.process.pid}/stat")

        def seconds_used() -> float:
            user, system = stat.read_text().rpartition(")")[2].split()[11:13]
            return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

        enough = seconds_used() + 0.05
        while seconds_used() < enough:
            if not load_runs():
                raise BenchError("the load ended before the daemon was killed")
            time.sleep(0.01)


def both_builds(stack: contextlib.ExitStack, rig: Rig,
                **options: Any) -> dict[str, Pangolin]:
    """This tree's daemon and the release's. This tree's pangolinctl puts the load on both."""
    daemons = {"Pangolin": rig.programs / "pangolind", RELEASE: rig.released_daemon}
    return {name: Pangolin(stack, rig, daemon=daemon, **options)
            for name, daemon in daemons.items() if daemon}


class Redis(Server):
    def __init__(self, stack: contextlib.ExitStack, rig: Rig) -> None:
        super().__init__(stack, rig)
        (port,) = free_ports(1)
        self._address = ("-h", "127.0.0.1", "-p", port)
        self._rates: dict[tuple[str, Shape], float] = {}
        # A rewrite of its log would share its one core, so it is spared those.
        self.launch(["redis-server", "--bind", "127.0.0.1", "--port", port, "--dir", self.folder,
                     "--appendonly", "yes", "--appendfsync", "always", "--save", "",
                     "--auto-aof-rewrite-percentage", 0], "Ready to accept connections")
        # These are the keys, of 16 B, that redis-benchmark picks from.
        stored = output_of("redis-cli", *self._address, "eval", f"""
            local value = string.rep('v', {VALUE_BYTES})
            for i = 0, {rig.keys - 1} do redis.call('set', string.format('key:%012d', i), value) end
            return redis.call('dbsize')""", 0)
        if stored.strip() != str(rig.keys):
            raise BenchError(f"Redis did not store its keys: {stored}")

    def throughput(self, verb: str, shape: Shape, seconds: float = 0) -> float:
        # redis-benchmark takes a count and not a time, so each run is sized by the one before.
        if (verb, shape) not in self._rates:
            self._rates[verb, shape] = self._run(verb, shape, 200)
        calls = self._rates[verb, shape] * (seconds or self.rig.seconds) / shape.lanes / shape.batch
        self._rates[verb, shape] = self._run(verb, shape, max(int(calls), 1))
        return self._rates[verb, shape]

    def _run(self, verb: str, shape: Shape, calls_a_lane: int) -> float:
        table = output_of("redis-benchmark", *self._address, "--csv", "-r", self.rig.keys,
                          "-t", {"put": "set", "get": "get"}[verb], "-d", VALUE_BYTES,
                          "-c", shape.lanes, "-P", shape.batch,
                          "-n", calls_a_lane * shape.lanes * shape.batch)
        rate = float(next(csv.DictReader(table.splitlines()))["rps"])
        # Its clock counts milliseconds.
        return rate if rate < float("inf") else self._run(verb, shape, 10 * calls_a_lane)


class EtcdMember(Server):
    """One of the etcd whose members have the ports `peers`."""

    keys = 0

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, port: int, peer: int,
                 peers: Sequence[int]) -> None:
        super().__init__(stack, rig)
        self.address = f"127.0.0.1:{port}"
        self.command = [
            "etcd", f"--name={peer}", "--data-dir", self.folder / "data",
            "--quota-backend-bytes", 8 << 30,
            f"--listen-client-urls=http://{self.address}",
            f"--advertise-client-urls=http://{self.address}",
            f"--listen-peer-urls=http://127.0.0.1:{peer}",
            f"--initial-advertise-peer-urls=http://127.0.0.1:{peer}",
            "--initial-cluster=" + ",".join(f"{each}=http://127.0.0.1:{each}" for each in peers)]

    def fill(self, keys: int) -> None:
        self.keys = keys
        self.throughput("fill", Shape(4, 128))

    def throughput(self, verb: str, shape: Shape, seconds: float = 0) -> float:
        return float(output_of(
            self.rig.programs / "etcd_bench", "--server", self.address, "--workload", verb,
            "--keys", self.keys, "--in_flight", shape.lanes, "--batch", shape.batch,
            "--duration", f"{seconds or self.rig.seconds}s", "--seed", time.time_ns()))


class Etcd(EtcdMember):
    def __init__(self, stack: contextlib.ExitStack, rig: Rig) -> None:
        port, peer = free_ports(2)
        super().__init__(stack, rig, port, peer, [peer])
        self.launch(self.command, "serving insecure client requests")
        # All the keys would take it much of the whole run to store.
        self.fill(rig.keys // 10)
