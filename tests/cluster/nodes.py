"""Nodes that keep their name, address and pool across restarts, and the cluster that they form."""

import contextlib
import itertools
import os
import re
import shutil
import signal
import subprocess

import grpc

from harness import BIN, TIMEOUT, Client, Code, Daemon, Pool
from local import HOST, eventually, memory_folder, new_address
from protos import cluster as pb
from relay import Relay
from shim import Shim

DIRECT = [("pangolin-direct", "1")]
# With retries, gRPC 1.51 can leave a stream to a server that stops hanging past its deadline.
RECONNECTING = [("grpc.initial_reconnect_backoff_ms", 100), ("grpc.min_reconnect_backoff_ms", 1000),
                ("grpc.max_reconnect_backoff_ms", 200), ("grpc.enable_retries", 0)]
# What a call may end with while there is no primary.
AWAY = (Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.CANCELLED)
_numbers = itertools.count()


def attempt(call):
    """The answer, or None if the cluster could give none."""
    try:
        return call()
    except grpc.RpcError as error:
        if error.code() not in AWAY:
            raise
        return None


class Node:
    """While it runs, it is also the harness's Daemon."""

    def __init__(self, cluster, name, label=None, medium="pmem", size="64MiB", flags=(),
                 address=None, wrapper=(), shimmed=False, relayed=False, **client):
        self.daemon, self.name, self.label = None, name, label or name
        self.address = address or new_address()
        self.size, self.flags, self.log_paths = size, list(flags), []
        self._cluster, self._wrapper, self._client = cluster, wrapper, client
        (cluster.folder / self.label).mkdir()
        self.pool = Pool(cluster.folder / self.label, medium)
        self.pool.environment = {key: value for key, value in self.pool.environment.items()
                                 if not key.lower().endswith("_proxy")}
        if shimmed:
            (cluster.logs / self.label).mkdir()
            self.shim = Shim(self.pool, cluster.logs / self.label)
        self.relay = Relay(self.address) if relayed else None
        if relayed:
            self.flags += ["--advertise", self.relay.address]

    def __getattr__(self, name):
        return getattr(self.daemon, name)

    def __repr__(self):
        return self.label

    def start(self, alone=False):
        assert not self.running()
        host = self.address.split(":")[0]
        joining = ("--etcd", self._cluster.etcd.endpoints, "--cluster", self._cluster.name,
                   "--node", self.name)
        self.log_paths.append(self._cluster.logs / f"{self.label}.{len(self.log_paths)}.log")
        self.daemon = Daemon(
            self.pool, self.log_paths[-1], size=self.size, listen=self.address,
            flags=("--allow-fault-injection", "--metrics-listen", f"{host}:0",
                   *(() if alone else joining), *self.flags),
            wrapper=self._wrapper, options=RECONNECTING, **self._client)
        return self

    def running(self):
        return self.daemon is not None and self.daemon.process.returncode is None

    def kill(self):
        """It must not have ended by itself."""
        if self.running():
            self.daemon.kill()
            assert self.process.returncode == -signal.SIGKILL, self.log()[-4000:]

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def wipe(self):
        self.kill()
        for name in self.pool.files():
            (self.pool.folder / name).unlink()

    def connect(self, **client):
        return Client(self.address, RECONNECTING, **self._client | client)

    def view(self, verify=False, timeout=TIMEOUT):
        return self.cluster.GetClusterStatus(pb.GetClusterStatusRequest(verify=verify), timeout)

    def metric(self, name):
        return self.metrics()[f"cluster_{name}"]

    def init(self):
        return self.cluster.Init(pb.InitRequest(), TIMEOUT)

    def force_primary(self):
        return self.cluster.ForcePrimary(pb.ForcePrimaryRequest(accept_data_loss=True), TIMEOUT)

    def refusal(self, pattern):
        """Waits until it has logged an error, and its own status gives the problem."""
        def problem():
            return next((each for each in self.view().problems
                         if re.search(pattern, each.what)), None)
        found = eventually(problem, self.view)
        eventually(lambda: re.search(rf" error .*({pattern})", self.log()), self.log)
        assert found.next_step and not self.metric("in_sync")
        return found

    @contextlib.contextmanager
    def copy_alone(self):
        """A daemon without etcd on a copy of the pool, which shows what that really holds."""
        assert not self.running()
        with memory_folder() as folder:
            pool = Pool(folder, self.pool.medium)
            shutil.copyfile(self.pool.path, pool.path)
            daemon = Daemon(pool, pool.folder / "log")
            try:
                yield daemon
            finally:
                daemon.kill()

    def stored(self):
        with self.copy_alone() as daemon:
            return daemon.contents()


class Cluster:
    """`options` are those of every node."""

    def __init__(self, etcd, folder, logs, **options):
        self.etcd, self.name = etcd, f"test-{HOST.replace('.', '-')}-{next(_numbers)}"
        self.folder, self.logs = folder / self.name, logs / self.name
        self.folder.mkdir()
        self.logs.mkdir()
        self.nodes, self._options = [], options

    def add(self, name, **options):
        self.nodes.append(Node(self, name, **self._options | options))
        return self.nodes[-1]

    def form(self, names="abc"):
        """Starts the nodes that were added, or else new ones. The first becomes the primary."""
        for node in self.nodes or [self.add(name) for name in names]:
            node.start()
        eventually(lambda: attempt(self.nodes[0].init))
        assert self.settle() is self.nodes[0]
        return self

    def close(self):
        """Fails if a node has ended by itself."""
        with contextlib.ExitStack() as steps:
            steps.callback(shutil.rmtree, self.folder)
            for node in self.nodes:
                steps.callback(node.kill)
                if node.relay:
                    steps.callback(node.relay.close)

    def print_logs(self):
        for path in (path for node in self.nodes for path in node.log_paths[-3:]):
            print(f"--- {path}\n{path.read_text(errors='replace')[-5000:]}")

    def views(self, nodes=None):
        return "\n".join(f"{node}: {attempt(lambda: node.view(timeout=5))}"
                         for node in nodes or self.nodes if node.running())

    def settle(self, members=None):
        """Waits until just these are in sync, by all their accounts. Returns the primary."""
        members = members or [node for node in self.nodes if node.running()]

        def settled():
            pages = [node.metrics() for node in members]
            leaders = [node for node, page in zip(members, pages) if page["cluster_primary"]]
            if len(leaders) != 1 or not all(page["cluster_in_sync"] for page in pages):
                return None
            view = attempt(leaders[0].view)
            in_sync = [each for each in view.nodes if each.in_sync] if view else []
            return (sorted(each.name for each in in_sync) == sorted(n.name for n in members)
                    and all(each.state in ("primary", "in sync") for each in in_sync)
                    and {page["cluster_epoch"] for page in pages} == {view.epoch}
                    and view.takes_writes and leaders[0])
        return eventually(settled, lambda: self.views(members))

    def roles(self):
        """The primary and then the others, once all that run are in sync."""
        primary = self.settle()
        return primary, *(node for node in self.nodes if node.running() and node is not primary)

    def hand_over(self, to):
        if self.settle() is not to:
            assert to.cluster.Handover(pb.HandoverRequest(node=to.name), TIMEOUT).primary == to.name
            assert self.settle() is to

    def verify(self):
        """Returns how many keys every node has, all alike."""
        def whole_comparison():
            """After a fault, a late swap may yet change the set, and etcd its leader."""
            view = attempt(lambda: self.settle().view(verify=True))
            assert not view or not any("differs" in each.what for each in view.problems), view
            return view and view.HasField("keys_verified") and not view.problems and view
        return eventually(whole_comparison, self.views).keys_verified

    def assert_all_hold(self, values):
        """The nodes say so, and then each pool does by itself. It leaves them killed."""
        assert self.verify() == len(values)
        running = [node for node in self.nodes if node.running()]
        for node in running:
            node.kill()
        for node in running:
            assert_same(node.stored(), values)

    def begin_ctl(self, *arguments, at=None, **options):
        servers = ",".join(node.address for node in at or self.nodes)
        return subprocess.Popen([BIN / "pangolinctl", "--server", servers, *map(str, arguments)],
                                env={}, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
                                **{"stdin": subprocess.DEVNULL} | options)

    def ctl(self, *arguments, status=0, at=None):
        """What pangolinctl prints, on both streams."""
        with self.begin_ctl(*arguments, at=at) as process:
            return finish(process, status)


def finish(process, status=0):
    try:
        output = "".join(process.communicate(timeout=TIMEOUT))
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def assert_same(found, expected):
    """Names only keys, since pytest would take minutes to explain megabytes."""
    wrong = sorted(key for key in found.keys() | expected.keys()
                   if found.get(key) != expected.get(key))
    assert not wrong, f"{len(wrong)} keys differ, of which {len(set(wrong) - set(found))} are gone"


def entry_of(view, node):
    """What a status says of a node; an empty entry if nothing."""
    return next((each for each in view.nodes if each.name == node.name), pb.ClusterNode())


def ballast(rng, mebibytes, prefix=b"ballast/"):
    return {prefix + b"%06d" % i: rng.randbytes(16 << 10) for i in range(mebibytes * 64)}
