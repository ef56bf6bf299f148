"""pangolinctl's cluster verbs and its lists of addresses, against mock nodes."""

import contextlib
import json
import select
import socket
import threading
import time

import grpc
import pytest

from ctl import ACTIONS, NOWHERE, Ctl
from protos import admin, cluster, kv

CHANGES = [("Init", ["init"], {}), ("Handover", ["handover", "b"], {"node": "b"}),
           ("Remove", ["remove", "status"], {"node": "status"}),
           ("ForcePrimary", ["force-primary", "--accept-data-loss"], {"accept_data_loss": True})]


@pytest.fixture
def node(mock):
    """Like `mock`, but it returns the address."""
    return lambda **handlers: mock(**handlers).address


def status(**fields):
    nodes = [{"name": "a", "address": "db1:7379", "state": "primary", "in_sync": True},
             {"name": "b", "address": "db2:7379", "state": "in sync", "in_sync": True}]
    return cluster.ClusterStatus(**{"cluster": "shop", "answered_by": "a", "primary": "a",
                                    "epoch": 3, "takes_writes": True, "nodes": nodes, **fields})


def copying():
    report = status(problems=[{"what": "c is not in sync.", "next_step": "Wait for its copy."}])
    report.nodes[1].lag_bytes = 2048
    report.nodes.add(name="c", address="db3:7379", state="copying", keys_copied=250,
                     keys_expected=1000)
    return report


def giving(response):
    return lambda request, context: response


def refusing(hint):
    def refuse(request, context):
        context.set_trailing_metadata([("pangolin-primary", hint)])
        context.abort(grpc.StatusCode.UNAVAILABLE, "not the primary")
    return refuse


def test_a_sound_cluster_is_status_0(node):
    ctl = Ctl(node(GetClusterStatus=giving(status())))
    report = ctl.text("cluster", "status")
    assert "state: OK" in report and "problem" not in report
    assert ctl.json("cluster", "status")["primary"] == "a"
    for words in (("--json", "cluster", "status"), ("cluster", "--json", "status")):
        assert json.loads(ctl(*words))["problems"] == []


def test_a_problem_is_status_5_with_its_next_step_and_progress(node):
    ctl = Ctl(node(GetClusterStatus=giving(copying())))
    assert ctl.text("cluster", "status", status=5) == """\
   cluster: shop
     state: DEGRADED
   primary: a, epoch 3
   problem: c is not in sync.
    action: Wait for its copy.

  NODE  ADDRESS   STATE    IN SYNC
  a     db1:7379  primary  yes
  b     db2:7379  in sync  yes      2 KiB behind
  c     db3:7379  copying  no       25%: 250 of about 1000 keys copied
"""
    nodes = ctl.json("cluster", "status", status=5)["nodes"]
    assert [(each["name"], each["in_sync"]) for each in nodes] == [
        ("a", True), ("b", True), ("c", False)]


def test_no_primary_is_never_status_0_and_json_keeps_its_fields(node):
    ctl = Ctl(node(GetClusterStatus=giving(cluster.ClusterStatus(answered_by="b\x1b"))))
    report = ctl.text("cluster", "status", status=5)
    assert "NO PRIMARY" in report and r"seen by: b\x1b" in report
    fields = ctl.json("cluster", "status", status=5)
    assert (fields["primary"], fields["nodes"]) == ("", []) and "keys_verified" not in fields


def test_verify_has_no_deadline_and_must_come_to_its_end(node):
    def verify(request, context):
        assert request.verify and context.time_remaining() > 24 * 3600
        return status(keys_verified=0)

    ctl = Ctl(node(GetClusterStatus=verify))
    assert "0 keys compared" in ctl.text("cluster", "status", "--verify")
    assert ctl.json("cluster", "status", "--verify")["keys_verified"] == 0
    unfinished = Ctl(node(GetClusterStatus=giving(status())))
    assert b"not compared" in unfinished.run("cluster", "status", "--verify", status=1).stderr


@pytest.mark.parametrize("method, words, fields", CHANGES)
def test_a_change_is_status_0_whatever_problems_remain(node, method, words, fields):
    def change(request, context):
        assert request == type(request)(**fields) and context.time_remaining() > 15
        return copying()

    ctl = Ctl(node(**{method: change}))
    assert "state: DEGRADED" in ctl.text("cluster", *words)
    assert ctl.json("cluster", *words)["primary"] == "a"


def test_a_change_that_is_refused_is_status_1(node):
    def remove(request, context):
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "fewer than two would be in sync")

    assert "fewer than two" in Ctl(node(Remove=remove)).error(1, "cluster", "remove", "b")


def test_a_change_in_doubt_goes_to_no_other_node(node):
    calls = []

    def handover(request, context):
        calls.append(request.node)
        context.abort(grpc.StatusCode.UNAVAILABLE, "stopping")

    ctl = Ctl(",".join([NOWHERE, node(Handover=handover), node(Handover=handover)]))
    assert "whether it took effect" in ctl.error(4, "cluster", "handover", "b")
    assert calls == ["b"]


@pytest.mark.parametrize("words, cause", [
    ("cluster", "force-primary"),
    ("cluster scrub", "scrub"),
    ("cluster status init", "init"),
    ("cluster handover", "NODE"),
    ("cluster remove a b", "not expected"),
    ("cluster force-primary", "--accept-data-loss"),
    ("cluster force-primary --accept-data-loss=false", "accept-data-loss"),
    (f"cluster init -s {NOWHERE},{NOWHERE}", "no list"),
    (f"cluster force-primary --accept-data-loss -s {NOWHERE},{NOWHERE}", "no list"),
    ("cluster status -s 127.0.0.1:1,", "address"),
])
def test_a_mistake_reaches_no_server(words, cause):
    assert cause in Ctl(NOWHERE).error(2, *words.split())


def test_each_action_has_help():
    ctl = Ctl(NOWHERE)
    for action in ACTIONS:
        assert f"\n  {action} " in ctl.text("cluster", "--help")
        assert f"  pangolinctl cluster {action}" in ctl.text("cluster", action, "--help")


def test_a_pool_s_verbs_name_the_first_address_that_answers(node):
    degraded, sound = (node(GetStatus=giving(admin.GetStatusResponse(health=health)))
                       for health in (admin.HEALTH_DEGRADED, admin.HEALTH_OK))
    result = Ctl(f"{NOWHERE},{degraded},{sound}").run("status", status=5)
    assert f"using {degraded}," in result.stderr.decode()
    assert f"--server {degraded} scrub" in result.stdout.decode()


def test_cluster_status_skips_nodes_that_do_not_answer(node):
    ctl = Ctl(",".join([NOWHERE, node(GetClusterStatus=refusing("")),
                        node(GetClusterStatus=giving(status()))]))
    assert ctl.json("cluster", "status")["primary"] == "a"


@pytest.mark.parametrize("call", [("status",), ("cluster", "status"), ("get", "k"), ("count",),
                                  ("scan",), ("watch",), ("bench",)])
def test_a_list_of_which_none_answers_is_status_4(call):
    message = Ctl(f"{NOWHERE}1,{NOWHERE}2").error(4, *call, "--timeout", "300ms")
    assert f"{NOWHERE}1" in message and f"{NOWHERE}2" in message and "unavailable" in message


def test_keys_and_bench_go_to_the_primary(node, daemon):
    ctl = Ctl(f"{NOWHERE},{node(Txn=refusing(daemon.address))},{daemon.address}")
    ctl("put", "k", "v")
    assert ctl("get", "k") == b"v"
    ctl("bench", "--keys", "10", "--duration", "0")
    assert Ctl(daemon.address)("count") == b"11\n"


@contextlib.contextmanager
def pausable(address, paused):
    """An address that leads to `address` for one connection, and goes silent once `paused`."""
    done = threading.Event()

    def relay():
        host, port = address.split(":")
        with listener.accept()[0] as near, socket.create_connection((host, int(port))) as far:
            while (ready := select.select([near, far], [], [], 30)[0]) and not paused.is_set():
                data = ready[0].recv(1 << 16)
                if not data:
                    return
                (far if ready[0] is near else near).sendall(data)
            done.wait()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, daemon=True).start()
        yield "127.0.0.1:%d" % listener.getsockname()[1]
        done.set()


def test_a_paused_primary_is_left_within_seconds(node):
    paused = threading.Event()

    def pause(request, context):
        paused.set()
        return kv.CountResponse(count=1)

    with pausable(node(Count=pause), paused) as first:
        ctl = Ctl(f"{first},{node(Count=giving(kv.CountResponse(count=2)))}")
        start = time.monotonic()
        assert ctl("count") == b"2\n"
        assert paused.is_set() and time.monotonic() - start < 10
