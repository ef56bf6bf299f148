"""The primary is killed, paused or goes read-only, and no answered write is lost."""

import grpc
import pytest

from harness import TIMEOUT, Code, fails_with
from ledger import Ledger
from local import eventually
from nodes import AWAY, DIRECT, attempt
from protos import admin, get, kv, put


@pytest.mark.parametrize("harm, mend", [("kill", "start"), ("pause", "resume")])
def test_another_node_takes_over(shared, rng, harm, mend):
    old, *others = shared.roles()
    epoch = old.view().epoch
    with Ledger(shared.nodes, rng).writing() as ledger:
        ledger.wait_for_more()
        getattr(old, harm)()
        new = shared.settle(others)
        ledger.wait_for_more()
        getattr(old, mend)()
        assert shared.settle() is new and new.view().epoch > epoch
        ledger.wait_for_more()
    ledger.check(old)
    shared.verify()


def test_a_deposed_primary_gives_no_stale_answer(shared):
    old, *others = shared.roles()
    version = old.put(b"changed", b"old")
    old.put(b"deleted", b"old")
    old.pause()
    new = shared.settle(others)
    new.txn([put(b"changed", b"new"), put(b"added", b"1"), put(b"added too", b"2")])
    new.delete(b"deleted")

    # These wait in its socket, and are the first that it sees when it wakes.
    calls = []
    for metadata in (DIRECT, ()):
        def begin(method, request, right, metadata=metadata):
            calls.append((request, method.future(request, TIMEOUT, metadata=metadata), right))
        begin(old.kv.Get, kv.GetRequest(key=b"changed"), lambda it: it.value == b"new")
        begin(old.kv.Get, kv.GetRequest(key=b"deleted"), lambda it: not it.found)
        begin(old.kv.Count, kv.CountRequest(), lambda it: it.count == 3)
        begin(old.kv.Txn, kv.TxnRequest(operations=[get(b"added")]),
              lambda it: it.results[0].get.found)
        begin(old.kv.Put, kv.PutRequest(key=b"changed", expected_version=version), lambda it: False)
    scan = old.kv.Scan(kv.ScanRequest(prefix=b"d"), TIMEOUT)
    old.resume()
    for request, call, right in calls:
        if call.code() == Code.OK:
            assert right(call.result()), (request, call.result())
        else:
            assert call.code() in (Code.UNAVAILABLE, Code.ABORTED), (request, call.details())
    assert not attempt(lambda: [entry for page in scan for entry in page.entries])
    shared.settle()
    assert old.value(b"changed") == b"new" and shared.verify() == 3


def test_nothing_shows_a_write_that_one_node_alone_has(shared):
    primary, *others = shared.roles()
    primary.put(b"k", b"old")
    watch = primary.kv.Watch(kv.WatchRequest(), 3)
    next(watch)
    for node in others:
        node.pause()
    write = primary.kv.Txn.future(kv.TxnRequest(operations=[put(b"k", b"new"), put(b"l", b"")]),
                                  TIMEOUT)
    for _ in range(5):
        answer = attempt(lambda: primary.kv.Get(kv.GetRequest(key=b"k"), 0.1))
        assert answer is None or answer.value == b"old"
        answer = attempt(lambda: primary.kv.Count(kv.CountRequest(), 0.1))
        assert answer is None or answer.count == 1
    taken = primary.kv.Put.future(kv.PutRequest(key=b"l", expected_version=0), TIMEOUT)
    with pytest.raises(grpc.RpcError) as caught:
        for response in watch:
            assert not response.changes
    assert caught.value.code() in AWAY
    assert write.code() == taken.code() == Code.UNAVAILABLE
    assert sum(each.in_sync for each in primary.view().nodes) >= 2
    for node in others:
        node.resume()
    shared.verify()


def test_a_node_that_is_out_of_sync_never_takes_over(shared):
    primary, replica, stale = shared.roles()
    stale.kill()
    primary.put(b"missed", b"1")
    primary.kill(), replica.kill()
    stale.start()
    with fails_with(Code.UNAVAILABLE):
        stale.get(b"missed")
    assert stale.view().problems and not stale.metric("primary")
    # One member is enough, with the stale node as its second.
    replica.start()
    assert shared.settle() is replica and stale.value(b"missed") == b"1"


def test_all_nodes_are_killed_at_once(shared, rng):
    with Ledger(shared.nodes, rng).writing() as ledger:
        for _ in range(2):
            ledger.wait_for_more(100)
            for node in shared.nodes:
                node.process.kill()
            for node in shared.nodes:
                node.kill()
            for node in rng.sample(shared.nodes, 3):
                node.start()
            shared.settle()
    ledger.check(shared.nodes[0])
    shared.verify()


@pytest.mark.parametrize("victim", [0, 1], ids=["primary", "replica"])
def test_a_node_that_goes_read_only_leaves_the_set(new_cluster, rng, victim):
    cluster = new_cluster(medium="file", shimmed=True).form()
    failing = cluster.nodes[victim]
    with Ledger(cluster.nodes, rng).writing() as ledger:
        ledger.wait_for_more()
        failing.shim.fail_syncs()
        eventually(lambda: failing.status().health == admin.HEALTH_READ_ONLY)
        primary = cluster.settle([node for node in cluster.nodes if node is not failing])
        ledger.wait_for_more()
        assert primary.view().problems and failing.put(b"passed on", b"")
        failing.kill()
        failing.shim.fail_syncs(False)
        failing.start()
        cluster.settle()
    ledger.check(failing)
    cluster.verify()
