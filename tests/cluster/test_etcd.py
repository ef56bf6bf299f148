"""etcd is late, down, wiped or restored."""

import time

import pytest

from harness import TIMEOUT, Code, fails_with
from ledger import Ledger
from local import eventually
from nodes import attempt
from protos import kv


def test_an_intact_set_serves_without_etcd_and_a_broken_one_waits(own_etcd, new_cluster, rng):
    cluster = new_cluster(own_etcd).form()
    a, b, c = cluster.nodes
    own_etcd.kill()
    with Ledger(cluster.nodes, rng).writing() as ledger:
        eventually(lambda: not any(node.metric("etcd_up") for node in cluster.nodes))
        time.sleep(1.5)  # longer than any lease
        ledger.wait_for_more()
    assert any("etcd" in problem.what for problem in b.view().problems)

    # Nobody may leave the set unless etcd has said so.
    c.kill()
    with fails_with(Code.UNAVAILABLE):
        a.put(b"unknown", b"")
    own_etcd.start()
    ledger.check(cluster.settle())
    eventually(lambda: a.metric("etcd_up"))


def test_nodes_may_start_before_etcd(own_etcd, new_cluster):
    cluster = new_cluster(own_etcd).form()
    a = cluster.nodes[0]
    a.put(b"k", b"v")
    own_etcd.kill()
    for node in cluster.nodes:
        node.kill()
    for node in cluster.nodes:
        node.start()
    with fails_with(Code.UNAVAILABLE, "etcd"):
        a.get(b"k")
    own_etcd.start()
    assert eventually(lambda: attempt(lambda: a.kv.Get(kv.GetRequest(key=b"k"), TIMEOUT))).found
    cluster.assert_all_hold({b"k": b"v"})


@pytest.mark.parametrize("restored", [False, True], ids=["wiped", "restored"])
def test_an_etcd_that_has_forgotten_is_reported_and_mended(own_etcd, new_cluster, tmp_path,
                                                           restored):
    cluster = new_cluster(own_etcd).form()
    a, b, _ = cluster.nodes
    own_etcd.save(tmp_path / "snapshot")
    cluster.hand_over(b)
    a.put(b"before", b"1")
    own_etcd.restart_from(tmp_path / "snapshot" if restored else None)
    eventually(lambda: any("force-primary" in each.next_step for each in b.view().problems), b.view)
    a.wait_for_log(" error etcd has been")
    a.put(b"meanwhile", b"2")
    with fails_with(Code.FAILED_PRECONDITION):
        a.init()

    b.force_primary()
    assert cluster.settle() is b
    b.kill()
    cluster.settle().put(b"after", b"3")
    b.start()
    cluster.assert_all_hold({b"before": b"1", b"meanwhile": b"2", b"after": b"3"})


def test_a_restored_etcd_does_not_let_a_stale_node_serve(own_etcd, new_cluster, tmp_path):
    cluster = new_cluster(own_etcd).form()
    a, b, stale = cluster.nodes
    own_etcd.save(tmp_path / "snapshot")
    stale.kill()
    eventually(lambda: b.metric("nodes_in_sync") == 2)  # which it stores before the next write
    a.put(b"missed", b"1")
    a.kill(), b.kill()
    own_etcd.restart_from(tmp_path / "snapshot")

    # The snapshot has it in sync, and it knows no better. The others do.
    for node in (stale, a, b):
        node.start()
    for _ in range(2):
        answer = attempt(lambda: stale.get(b"missed"))
        assert answer is None or answer.found
    a.force_primary()
    cluster.assert_all_hold({b"missed": b"1"})
