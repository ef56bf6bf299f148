"""The faults of the random test. Each is a generator, which does harm, yields, and mends it."""

import collections
import contextlib
import signal

import grpc

from damage import REGIONS
from harness import Code
from network import cut
from protos import admin
from protos import cluster as pb

FAULTS = ("kill_primary", "kill_replica", "kill_all", "stop_primary", "pause_primary",
          "pause_replica", "isolate_primary", "isolate_replica", "cut_link", "cut_one_way",
          "cut_calls_one_way", "cut_from_etcd", "split_etcd", "kill_etcd", "pause_etcd",
          "step_clock", "wipe", "media_error", "hand_over")


class Nemesis:
    """`hosts` maps each node and each member of etcd to its host."""

    def __init__(self, cluster, network, hosts, rng):
        self.counts = collections.Counter()
        self._cluster, self._network, self._hosts, self._rng = cluster, network, hosts, rng
        self._nodes, self._members = cluster.nodes, cluster.etcd.members
        self._deck, self._paused = [], set()

    def deal(self, count):
        """Every fault comes once before any comes again, and none twice in one hand."""
        if not self._deck:
            self._deck = self._rng.sample(FAULTS, len(FAULTS))
        hand, self._deck = self._deck[:count], self._deck[count:]
        return hand

    def begin(self, fault):
        self.counts[fault] += 1
        return contextlib.contextmanager(getattr(self, f"_{fault}"))()

    def _awake(self):
        return [node for node in self._nodes if node.running() and node not in self._paused]

    def _by_role(self):
        """The likeliest primary first, and the others at random."""
        claims = {node: (page["cluster_primary"], page["cluster_epoch"])
                  for node in self._awake() for page in [node.metrics()]}
        nodes = self._rng.sample(self._nodes, len(self._nodes))
        primary = max(nodes, key=lambda node: claims.get(node, (0, 0)))
        return [primary, *(node for node in nodes if node is not primary)]

    def _of(self, things):
        return [self._hosts[thing] for thing in things]

    def _killing(self, nodes):
        for node in nodes:
            node.kill()
            self._paused.discard(node)
        yield nodes
        for node in nodes:
            if not node.running():
                node.start()

    def _kill_primary(self):
        return self._killing(self._by_role()[:1])

    def _kill_replica(self):
        return self._killing(self._by_role()[-1:])

    def _kill_all(self):
        return self._killing(self._rng.sample(self._nodes, len(self._nodes)))

    def _stop_primary(self):
        node = self._by_role()[0]
        if node in self._awake():
            node.stop()
        return self._killing([node])

    def _wipe(self):
        # A round begins with three in sync and wipes one at most, so two never lose a write.
        node = self._rng.choice(self._nodes)
        node.wipe()
        return self._killing([node])

    def _pausing(self, node):
        if node in self._awake():
            node.pause()
            self._paused.add(node)
        yield node
        node.resume()
        self._paused.discard(node)

    def _pause_primary(self):
        return self._pausing(self._by_role()[0])

    def _pause_replica(self):
        return self._pausing(self._by_role()[-1])

    def _partitioned(self, description):
        yield description
        self._network.heal()

    def _isolating(self, node):
        with_etcd = self._rng.random() < 0.5
        others = [other for other in self._nodes if other is not node]
        cut(self._of([node]), self._of(others + (self._members if with_etcd else [])))
        return self._partitioned(f"{node}{', also from etcd' if with_etcd else ''}")

    def _isolate_primary(self):
        return self._isolating(self._by_role()[0])

    def _isolate_replica(self):
        return self._isolating(self._by_role()[-1])

    def _cut_link(self):
        one, other, _ = self._by_role()
        cut(self._of([one]), self._of([other]))
        return self._partitioned([one, other])

    def _cut_one_way(self, calls_only=False):
        primary, *others = self._by_role()
        senders, deaf = self._rng.sample([[primary], others[:self._rng.randint(1, 2)]], 2)
        for host in self._of(deaf):
            host.ignore(self._of(senders), calls_only)
        return self._partitioned(f"{senders} to {deaf}")

    def _cut_calls_one_way(self):
        return self._cut_one_way(calls_only=True)

    def _cut_from_etcd(self):
        nodes = self._by_role()[:self._rng.randint(1, 3)]
        # If only the answers are dropped, a swap may land unknown to its sender.
        answers_only = self._rng.random() < 0.5
        for host in self._of(nodes if answers_only else self._members):
            host.ignore(self._of(self._members if answers_only else nodes))
        return self._partitioned(f"{nodes}{', answers only' if answers_only else ''}")

    def _split_etcd(self):
        alone, *others = self._rng.sample(self._members, len(self._members))
        cut(self._of([alone]), self._of(others))
        return self._partitioned(alone.name)

    def _some_members(self):
        return self._rng.sample(self._members, self._rng.randint(1, len(self._members)))

    def _kill_etcd(self):
        members = self._some_members()
        for member in members:
            member.kill()
        yield [member.name for member in members]
        for member in members:
            member.start()

    def _pause_etcd(self):
        members = self._some_members()
        for member in members:
            member.process.send_signal(signal.SIGSTOP)
        yield [member.name for member in members]
        for member in members:
            member.process.send_signal(signal.SIGCONT)

    def _step_clock(self):
        """The clock stays wrong, until the next step."""
        node = self._by_role()[self._rng.choice([0, 0, 1])]
        seconds = self._rng.choice([-1, 1]) * self._rng.choice([2, 30, 3600])
        node.shim.shift_clock(seconds)
        yield f"{node} to {seconds:+} s"

    def _media_error(self):
        """One on each node, left for reads, replication or the round's last scrub to find."""
        nodes = self._awake()
        for node in nodes:
            try:
                node.inject(admin.FAULT_KIND_MEDIA_ERROR, seed=self._rng.getrandbits(63) + 1,
                            region=self._rng.choice([*REGIONS, *[admin.REGION_VALUE] * 3]))
                self.counts["pages erased"] += 1
            except grpc.RpcError as error:  # a new pool has no values yet
                assert error.code() == Code.FAILED_PRECONDITION, error
        yield nodes

    def _hand_over(self):
        primary, successor, _ = self._by_role()
        if primary in self._awake():
            with contextlib.suppress(grpc.RpcError):  # another fault may stand in the way
                primary.cluster.Handover(pb.HandoverRequest(node=successor.name), 2)
        yield successor
