"""Three nodes and three members of etcd, each on a host of its own, under random faults.

PANGOLIN_NEMESIS_SECONDS is how long it goes on. Every fault comes at least once.
"""

import collections
import contextlib
import os
import pickle
import random
import time

import pytest

from etcd import Etcd, Member
from harness import repeating
from history_recorder import Recorder
from ledger import Ledger
from linearizability import NEVER, check
from local import eventually, memory_folder
from nemesis import FAULTS, Nemesis
from network import Network, cut
from nodes import attempt, ballast
from protos import admin, kv

SECONDS = float(os.environ.get("PANGOLIN_NEMESIS_SECONDS", 50))
# Each multiplies the checker's work. A client that has had so many only reads for that round.
MAX_OPEN_WRITES = 2


@pytest.fixture(scope="module")
def network():
    with contextlib.closing(Network()) as made:
        yield made


@pytest.fixture(scope="module")
def hosts():
    return {}


@pytest.fixture(scope="module")
def etcd(network, hosts):
    with memory_folder() as folder:
        for number in range(3):
            host = network.add_host()
            hosts[Member(f"etcd{number}", folder, f"{host.ip}:2379", f"{host.ip}:2380",
                         host.wrapper)] = host
        with Etcd(folder, list(hosts)) as started:
            yield started


@pytest.fixture
def cluster(new_cluster, network, hosts):
    made = new_cluster(size="128MiB", flags=("--insecure", "--history", "8MiB"), shimmed=True)
    for name, medium in zip("abc", ("pmem", "file", "pmem")):
        host = network.add_host()
        hosts[made.add(name, medium=medium, address=f"{host.ip}:7379", wrapper=host.wrapper)] = host
    yield made.form()
    network.heal()


def is_open_write(call):
    return call.ended == NEVER and any(op.kind in ("put", "delete")
                                       for step in call.steps for op in step.ops)


class Caller:
    """Records its calls to one node. After a failure it reads until it gets an answer."""

    def __init__(self, client, keys, rng, writes):
        self.recorder = Recorder(client.kv, keys, rng, timeout=rng.choice([0.5, 2, 8]),
                                 failing_over=True)
        self._writes_left = MAX_OPEN_WRITES if writes else 0
        self._answered = True

    def step(self):
        history = self.recorder.history
        known = len(history)
        call = self.recorder.step if self._answered and self._writes_left else self.recorder.read
        self._answered = attempt(lambda: call() or True)
        self._writes_left -= any(map(is_open_write, history[known:]))
        time.sleep(0.005 if self._answered else 0.05)


class Round:
    """Clients on every node contend for keys of its own, since an open write stays open."""

    def __init__(self, number, clients, rng):
        self.keys = [b"round/%d/%d" % (number, i) for i in range(5)]
        self._callers = [Caller(client, self.keys, rng, writes)
                         for client in clients for writes in (True, True, False)]

    def running(self):
        return repeating(*(caller.step for caller in self._callers))

    def history(self):
        return [call for caller in self._callers for call in caller.recorder.history]


def last_read(cluster, keys):
    recorder = Recorder(cluster.settle().kv, keys, random)
    eventually(lambda: attempt(lambda: recorder.read_all() or True))
    return recorder.history[-1]


def test_histories_under_random_faults_are_strictly_serializable(cluster, network, hosts, rng,
                                                                 tmp_path):
    def say(text):
        print(f"{time.strftime('%H:%M:%S', time.gmtime())} {text}", flush=True)

    nemesis = Nemesis(cluster, network, hosts, random.Random(rng.random()))
    clients = [node.connect() for node in cluster.nodes]
    clients[0].load(ballast(rng, 4))
    counts, outcomes = collections.Counter(), []
    began = time.monotonic()
    with Ledger(cluster.nodes, rng, 0.03, timeout=2).writing(SECONDS + 600) as ledger:
        while time.monotonic() - began < SECONDS or not nemesis.counts.keys() >= set(FAULTS):
            current = Round(len(outcomes), clients, rng)
            with current.running():
                with contextlib.ExitStack() as faults:
                    for fault in nemesis.deal(rng.choice([1, 2, 3, 3])):
                        time.sleep(rng.choice([0.1, 0.3, 1.3]))
                        say(f"{fault}: {faults.enter_context(nemesis.begin(fault))}")
                    # On both sides of the lease, and of the silence that brings a takeover.
                    time.sleep(rng.choice([0.2, 1, 1.4, 2, 3]))
                say("mended")
                cluster.settle()
                ledger.wait_for_more(5)
            history = [*current.history(), last_read(cluster, current.keys)]
            (tmp_path / f"{len(outcomes)}.history").write_bytes(pickle.dumps(history))
            check(history)
            outcomes.append((current.keys, history[-1].steps))
            for node in cluster.nodes:
                eventually(lambda: node.scrub().unrepairable == 0
                           and node.status().health == admin.HEALTH_OK, node.status)
            cluster.verify()
            counts.update({"calls answered": sum(call.ended != NEVER for call in history),
                           "writes left open": sum(map(is_open_write, history))})
            say(f"round {len(outcomes)} is sound after {time.monotonic() - began:.0f} s: "
                f"{len(history)} calls, epoch {cluster.settle().view().epoch}")

    # No later fault may have undone a round, though an open write may have landed since.
    for number, (keys, steps) in enumerate(outcomes):
        if (read := last_read(cluster, keys)).steps != steps:
            check([*pickle.loads((tmp_path / f"{number}.history").read_bytes()), read])
    ledger.check(cluster.settle(), gaps_allowed=True)
    counts.update({"seconds": round(time.monotonic() - began), "rounds": len(outcomes),
                   "epochs": cluster.settle().view().epoch, "keys verified": cluster.verify(),
                   "ledger puts answered": len(ledger.answered),
                   "ledger puts watched": len(ledger.watched), "watch gaps": ledger.watch_gaps})
    for name, count in [*counts.items(), *sorted(nemesis.counts.items())]:
        print(f"{count:10} {name.replace('_', ' ')}")


def test_writes_go_on_while_a_partition_lasts(cluster, network, hosts, rng):
    with Ledger(cluster.nodes, rng, 0.02, timeout=2).writing() as ledger:
        old, *others = cluster.roles()
        cut([hosts[old]], [hosts[each] for each in others + cluster.etcd.members])
        cluster.settle(others).put(b"k", b"v")
        answer = attempt(lambda: old.kv.Get(kv.GetRequest(key=b"k"), 0.3))
        assert answer is None or answer.found
        network.heal()

        # It can still swap, so the set may settle either way. Two nodes must be left to serve.
        for calls_only in (False, True):
            old, *others = cluster.roles()
            hosts[others[0]].ignore([hosts[old]], calls_only)
            eventually(lambda: others[1].metric("nodes_in_sync") == 2, cluster.views)
            ledger.wait_for_more()
            network.heal()

        old, *others = cluster.roles()
        cut([hosts[old]], [hosts[each] for each in others])
        eventually(lambda: attempt(lambda: others[0].put(b"k", b"w")), cluster.views)
        network.heal()
        cluster.settle()
    ledger.check(cluster.settle())
    cluster.verify()
