"""pangolinctl bench. Nothing here depends on how fast anything is."""

import time

import pytest

from protos import kv

BRIEF = ("bench", "--keys", "300", "--duration", "200ms", "--seed", "1")


@pytest.mark.parametrize("calls", [(), ("--unary",)], ids=["pipeline", "unary"])
def test_every_workload_runs_and_leaves_other_keys_alone(ctl, daemon, calls):
    others = {b"bench/0000000007x": b"between", b"bench0": b"above", b"a": b"below"}
    daemon.load(others)
    for workload in ("a", "b", "c", "d", "e", "f", "get", "put"):
        report = ctl.json(*BRIEF, *calls, "--workload", workload, "--clean")
        assert report["operations"] > 0 and report["checked"]
        assert 0 < report["p50_micros"] <= report["p99_micros"] <= report["p999_micros"]
        assert daemon.contents() == others


def test_a_later_run_checks_what_an_earlier_one_stored(ctl, daemon):
    store = ("bench", "--keys", "5", "--seed", "1")
    assert "keys/s" in ctl.text(*store, "--duration", "0")
    stored = daemon.contents()
    assert [(len(key), len(value)) for key, value in stored.items()] == [(16, 100)] * 5
    read = (*store, "--no-load", "--duration", "200ms", "--workload")
    assert "reads checked" in ctl.text(*read, "get", "--in-flight", "3")

    daemon.put(b"bench/0000000002", stored[b"bench/0000000003"])
    assert "bench/0000000002 holds bytes" in ctl.error(1, *read, "get")
    assert "NOT checked" in ctl.text(*read, "get", "--no-check")
    daemon.delete(b"bench/0000000002")
    assert "bench/0000000002 is missing" in ctl.error(1, *read, "get", "--unary")
    assert "bench/0000000002 is missing from a scan" in ctl.error(1, *read, "e")


def test_a_stall_counts_against_every_operation_that_it_held_up(mock):
    def put(request, context):
        time.sleep(1)
        return kv.PutResponse(version=1)

    ctl = mock(Get=lambda request, context: kv.GetResponse(), Put=put)
    report = ctl.json("bench", "--workload", "put", "--no-load", "--unary", "--in-flight", "1",
                      "--rate", "1000", "--duration", "500ms")
    assert report["operations"] == 1 and report["unsent"] in (499, 500)
    assert report["p50_micros"] >= 740_000


def test_each_fault_of_the_drill_is_repaired(ctl, daemon):
    report = ctl.json(*BRIEF, "--rate", "6400", "--repair-rate", "100", "--clean")
    assert 0 < report["repairs"] <= daemon.status().faults.repaired
    assert daemon.status().faults.unrepairable == 0 and daemon.contents() == {}


def test_a_terminal_sees_progress(ctl):
    assert "%  " in ctl.on_terminal("bench", "--keys", "10", "--duration", "1s", "--rate", "640")
