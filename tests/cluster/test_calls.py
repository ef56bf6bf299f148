"""Every call on every node, and what a cluster tells its operator."""

import json
import re

import grpc
import pytest

from harness import KIB, MIB, SMALL_WINDOW, TIMEOUT, Client, Code, error_code, fails_with
from local import eventually
from nodes import DIRECT, assert_same, ballast, entry_of
from protos import REPOSITORY, check, get, kv, put, remove
from protos import cluster as pb


def test_a_standalone_store_becomes_a_cluster(new_cluster, rng):
    cluster = new_cluster()
    a, b, c = map(cluster.add, "abc")
    values = ballast(rng, 2) | {b"empty": b""}
    a.start(alone=True).load(values)
    a.put(b"hour", b"v", ttl_millis=3_600_000)
    before = a.get(b"hour")
    with fails_with(Code.FAILED_PRECONDITION, "--etcd"):
        a.view()
    a.stop()

    a.start()
    with fails_with(Code.UNAVAILABLE, "not been set up"):
        a.get(b"hour")
    assert cluster.etcd.config(cluster.name) is None and not a.view().primary
    cluster.ctl("cluster", "init", at=[a])
    assert a.value(b"empty") == b""
    with fails_with(Code.UNAVAILABLE):
        a.put(b"on one node only", b"")
    assert a.view().problems and not a.view().takes_writes

    b.start(), c.start()
    assert cluster.settle() is a
    for node in (a, b):
        with fails_with(Code.FAILED_PRECONDITION):
            node.init()
    cluster.hand_over(c)
    after = c.get(b"hour")
    assert after.version == before.version
    assert abs(after.expire_unix_millis - before.expire_unix_millis) < 10_000
    cluster.assert_all_hold(values | {b"hour": b"v"})


def test_a_replica_takes_every_call(shared):
    primary, replica, other = shared.roles()
    passed_on = replica.metric("calls_passed_on_total")
    watch = replica.watch(prefix=b"k")
    assert next(watch).caught_up

    version = replica.put(b"k1", b"1", expected_version=0)
    assert other.get(b"k1") == primary.get(b"k1") and other.get(b"k1").version == version
    with fails_with(Code.ABORTED):
        replica.put(b"k1", b"2", expected_version=0)
    with fails_with(Code.INVALID_ARGUMENT, "key"):
        replica.get(b"")
    assert replica.txn([check(b"k1", version), put(b"k2", b"2"), get(b"k2")])[2].get.value == b"2"
    results = replica.pipeline([put(b"k3", b"3"), check(b"k3", 0), remove(b"k1"), get(b"")])
    assert list(map(error_code, results)) == [Code.OK, Code.ABORTED, Code.OK, Code.INVALID_ARGUMENT]
    assert [entry.key for entry in replica.scan(reverse=True)] == [b"k3", b"k2"]
    assert replica.count(prefix=b"k") == 2
    assert replica.delete(b"k2") and not replica.delete(b"k2")
    assert replica.delete_range(prefix=b"k") == 1

    changes = []
    while len(changes) < 6:
        changes += next(watch).changes
    watch.cancel()
    assert [(change.kind, change.entry.key) for change in changes] == [
        (kind, key) for kind in (kv.Change.KIND_PUT, kv.Change.KIND_DELETE)
        for key in (b"k1", b"k2", b"k3")]
    assert replica.metric("calls_passed_on_total") >= passed_on + 11
    assert shared.verify() == 0


def test_long_streams_are_passed_on_in_order(shared, rng):
    _, replica, _ = shared.roles()
    values = ballast(rng, 6)
    replica.load(values)
    assert_same(replica.contents(), values)
    requests = (kv.PipelineRequest(operations=[get(b"n"), put(b"n", b"%d" % n)])
                for n in range(200))
    assert [response.results[0].get.value for response in replica.kv.Pipeline(requests, TIMEOUT)
            ] == [b""] + [b"%d" % n for n in range(199)]


def test_empty_messages_are_passed_on(shared):
    _, replica, _ = shared.roles()
    assert replica.count() == 0
    assert not replica.txn([]) and not replica.pipeline([]) and not replica.scan()


@pytest.mark.parametrize("call", ["Get", "Txn"])
def test_unread_answers_that_were_passed_on_take_bounded_memory(new_cluster, call):
    cluster = new_cluster(flags=("--max-bytes-in-flight", "16MiB", "--stall-timeout", "60s")).form()
    a, b, _ = cluster.nodes
    a.put(b"large", bytes(2 * MIB))
    request = kv.GetRequest(key=b"large") if call == "Get" else kv.TxnRequest(
        operations=[get(b"large")])
    # As a stream, the call reads nothing until it is asked to.
    deaf = Client(b.address, SMALL_WINDOW).channel.unary_stream(
        f"/pangolin.v1.Kv/{call}", request_serializer=type(request).SerializeToString)
    calls = []
    while len(calls) < 12:
        executed = a.metrics()['operations_total{kind="get"}']
        calls.append(deaf(request, TIMEOUT))
        eventually(lambda: a.metrics()['operations_total{kind="get"}'] > executed)
    # A Txn may have written, so it must not be told that it was refused.
    assert calls[-1].code() == (Code.RESOURCE_EXHAUSTED if call == "Get" else Code.UNAVAILABLE)
    assert b.metrics()['refusals_total{reason="bytes_in_flight"}'] >= 4
    b.put(b"small", b"1")


def test_more_watches_are_passed_on_than_one_connection_takes(shared):
    primary, replica, _ = shared.roles()
    clients = [Client(replica.address, [("grpc.use_local_subchannel_pool", 1)]) for _ in range(2)]
    watches = [client.kv.Watch(kv.WatchRequest(), 5 * TIMEOUT) for client in clients * 550]
    try:
        eventually(lambda: primary.metrics()["streams"] >= len(watches))
        assert replica.value(b"absent") is None
    finally:
        for watch in watches:
            watch.cancel()


def test_a_node_stops_though_a_call_waits_for_a_primary(new_cluster):
    node = new_cluster().add("a").start()
    client = node.connect()
    call = client.kv.Get.future(kv.GetRequest(key=b"k"), TIMEOUT)
    client.status()  # which the call has come before
    node.stop()
    assert call.code() == Code.UNAVAILABLE


def test_a_watch_that_is_abandoned_ends_on_the_primary_too(shared):
    primary, replica, _ = shared.roles()
    eventually(lambda: primary.metrics()["streams"] == 0)
    watch = replica.watch()
    next(watch)
    assert primary.metrics()["streams"] == 1
    watch.cancel()
    eventually(lambda: primary.metrics()["streams"] == 0)


def test_a_direct_call_is_not_passed_on_and_learns_the_primary(shared):
    primary, replica, _ = shared.roles()
    request = kv.PutRequest(key=b"k", value=b"v")
    with pytest.raises(grpc.RpcError) as caught:
        replica.kv.Put(request, TIMEOUT, metadata=DIRECT)
    assert caught.value.code() == Code.UNAVAILABLE
    assert dict(caught.value.trailing_metadata())["pangolin-primary"] == primary.address
    assert primary.value(b"k") is None
    assert primary.kv.Put(request, TIMEOUT, metadata=DIRECT).version


def test_a_backup_through_a_replica_restores(shared, new_cluster, rng, tmp_path):
    _, replica, _ = shared.roles()
    values = ballast(rng, 3)
    replica.load(values)
    shared.ctl("backup", tmp_path / "backup", at=[replica])
    node = new_cluster().add("restored")
    assert node.pool.run("pangolin-pool", "restore", tmp_path / "backup",
                         node.pool.path).returncode == 0
    assert_same(node.stored(), values)


def test_bad_requests_change_nothing(shared):
    primary, replica, _ = shared.roles()
    config = shared.etcd.config(shared.name)
    for node in (primary, replica):
        for call, request in ((node.cluster.Handover, pb.HandoverRequest(node="nobody")),
                              (node.cluster.Handover, pb.HandoverRequest()),
                              (node.cluster.Remove, pb.RemoveRequest(node="nobody")),
                              (node.cluster.ForcePrimary, pb.ForcePrimaryRequest())):
            with pytest.raises(grpc.RpcError) as caught:
                call(request, TIMEOUT)
            assert caught.value.code() in (Code.NOT_FOUND, Code.INVALID_ARGUMENT), request
    assert shared.etcd.config(shared.name) == config


def test_the_manual_names_every_metric(shared):
    page = shared.settle().metrics_text()
    manual = (REPOSITORY / "docs/monitoring.md").read_text()
    assert set(re.findall(r"^# TYPE (pangolin_cluster_\w+)", page, re.MULTILINE)) == set(
        re.findall(r"^\| `(pangolin_cluster_\w+)", manual, re.MULTILINE))


def test_status_and_metrics_follow_the_set(shared):
    primary, replica, lost = shared.roles()
    primary.put(b"k", b"v")
    report = json.loads(shared.ctl("cluster", "status", "--json", "--verify", at=[replica]))
    assert (report["primary"], report["keys_verified"]) == (primary.name, 1)
    assert {each["name"]: each["in_sync"] for each in report["nodes"]} == dict.fromkeys("abc", True)
    view = replica.view()
    assert (view.cluster, view.answered_by) == (shared.name, primary.name)
    assert entry_of(view, lost).address == lost.address
    for node in shared.nodes:
        assert node.metrics().items() >= {
            "cluster_primary": node is primary, "cluster_epoch": view.epoch, "cluster_in_sync": 1,
            "cluster_nodes": 3, "cluster_nodes_in_sync": 3, "cluster_etcd_up": 1,
            "cluster_keys_fetched_total": 0}.items()

    lost.kill()
    primary.put(b"missed", bytes(100 * KIB))
    shared.settle()
    assert (primary.metric("nodes"), primary.metric("nodes_in_sync")) == (3, 2)
    lag = f'lag_bytes{{node="{lost.name}"}}'
    eventually(lambda: 100 * KIB <= primary.metric(lag) < MIB, primary.metrics_text)
    eventually(lambda: entry_of(primary.view(), lost).state == "unreachable", primary.view)
    (problem,) = primary.view().problems
    assert problem.next_step in " ".join(shared.ctl("cluster", "status", status=5).split())

    lost.start()
    shared.settle()
    eventually(lambda: primary.metric(lag) == 0)
    shared.ctl("cluster", "status")
