"""Three members of etcd and three nodes, on loopback, and the faults that end a primary."""

import contextlib
import http.client
import json
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import grpc  # type: ignore[import]

from harness import BenchError, output_of
from servers import EtcdMember, KvServer, Rig, free_ports

PATIENCE = 60  # seconds
# A stock client cannot tell a paused primary from a slow one, so it gives each try this long.
TRY_SECONDS = 0.1
Found = TypeVar("Found")


def wait_for(what: str, find: Callable[[], Found | None], pause: float = 0.1) -> Found:
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        if time.monotonic() > deadline:
            raise BenchError(f"waited {PATIENCE} s for {what}")
        time.sleep(pause)
    return found


class ThreeEtcds:
    def __init__(self, stack: contextlib.ExitStack, rig: Rig) -> None:
        ports = free_ports(6)
        self.members = [EtcdMember(stack, rig, port, peer, ports[3:])
                        for port, peer in zip(ports[:3], ports[3:])]
        for member in self.members:
            member.core, member.keys = None, rig.keys
            member.launch(member.command, ready="")
        self.leader().fill(rig.keys)

    def leader(self) -> EtcdMember:
        return wait_for("etcd's leader", lambda: next(filter(self._leads, self.members), None))

    @staticmethod
    def _leads(member: EtcdMember) -> bool:
        with contextlib.closing(http.client.HTTPConnection(member.address, timeout=5)) as link:
            try:
                link.request("GET", "/metrics")
                return b"\netcd_server_is_leader 1" in link.getresponse().read()
            except OSError:
                return False


class Daemon(KvServer):
    """A node, or without `flags` a standalone daemon."""

    def __init__(self, stack: contextlib.ExitStack, rig: Rig, emulate: bool,
                 flags: Sequence[str] = ()) -> None:
        super().__init__(stack, rig)
        self.core, self.keys = None, rig.keys
        self.address = f"127.0.0.1:{free_ports(1)[0]}"
        self._flags = flags
        self._variables = {"PMEM_IS_PMEM_FORCE": "1"} if emulate else {}
        self.start()

    def start(self) -> None:
        self.launch([self.rig.programs / "pangolind", "--pool", self.folder / "pool",
                     "--create", "512MiB", "--listen", self.address, "--workers", 1, *self._flags],
                    "listening on ", **self._variables)

    def fill(self) -> None:
        output_of(*self.bench_command("--duration", "0"))

    def send(self, number: signal.Signals) -> None:
        assert self.process is not None
        self.process.send_signal(number)

    def pin(self, cores: set[int]) -> None:
        assert self.process is not None
        output_of("taskset", "--all-tasks", "--cpu-list", "--pid", ",".join(map(str, cores)),
                  self.process.pid)


class ThreeNodes:
    def __init__(self, stack: contextlib.ExitStack, rig: Rig, emulate: bool,
                 etcd: ThreeEtcds) -> None:
        flags = ["--etcd", ",".join(member.address for member in etcd.members), "--cluster=bench"]
        self.nodes = {name: Daemon(stack, rig, emulate, [*flags, "--node", name]) for name in "abc"}
        output_of(*self.nodes["a"].ctl("cluster", "init"))
        self.primary().fill()

    def primary(self) -> Daemon:
        """Waits until all three are in sync."""
        def ask() -> Daemon | None:
            answer = subprocess.run(self.nodes["a"].ctl("cluster", "status"), capture_output=True,
                                    check=False)
            if answer.returncode != 0:
                return None
            status = json.loads(answer.stdout)
            in_sync = sum(node["in_sync"] for node in status["nodes"])
            return self.nodes[status["primary"]] if in_sync == len(self.nodes) else None

        return wait_for("three nodes in sync", ask)

    def fail_over(self, fault: signal.Signals) -> dict[str, float]:
        """Sends the primary SIGKILL or SIGSTOP amid puts, and brings it back afterwards. Returns
        the seconds until each kind of client has a put answered."""
        primary = self.primary()
        others = [node.address for node in self.nodes.values() if node is not primary]
        # The primary comes first in the list, which is the worst place.
        put = [primary.rig.programs / "pangolinctl", "--server",
               ",".join([primary.address, *others]), "put", "probe", "v"]
        load = primary.bench_command("--no-load", "--workload", "put", "--duration", "600s")
        with (grpc.insecure_channel(others[0], [("grpc.enable_http_proxy", 0)]) as channel,
              ThreadPoolExecutor() as threads):
            def stock_put() -> bool:
                with contextlib.suppress(grpc.RpcError):
                    channel.unary_unary("/pangolin.v1.Kv/Put")(b"\x0a\x05probe\x12\x01v",
                                                               timeout=TRY_SECONDS)
                    return True
                return False

            def time_of(write: Callable[[], object]) -> float:
                write()
                return time.monotonic() - struck

            wait_for("a put", stock_put)
            with subprocess.Popen(load, stdout=subprocess.DEVNULL,
                                  stderr=subprocess.DEVNULL) as loading:
                try:
                    time.sleep(0.3)
                    struck = time.monotonic()
                    primary.send(fault)
                finally:
                    loading.kill()
            listed = threads.submit(time_of, lambda: output_of(*put))
            seconds = {"stock": time_of(lambda: wait_for("a put", stock_put, pause=0.01)),
                       "list": listed.result()}
        if fault == signal.SIGKILL:
            primary.kill()
            primary.start()
        else:
            primary.send(signal.SIGCONT)
        return seconds
