"""While a sync is held up, reads go on, the stall is reported, and writes gather for one commit."""

import json
import time

import pytest

from harness import KIB, METRICS, MIB, TIMEOUT, Client, Code, fails_with, wait_until
from protos import admin, get, kv, put

pytestmark = pytest.mark.parametrize("pool", ["file"], indirect=True)


def begin_put(client, key, value=b""):
    return client.kv.Put.future(kv.PutRequest(key=key, value=value), TIMEOUT)


def let_calls_arrive(*clients):
    for client in clients:
        client.get(b"any")
    time.sleep(0.2)


@pytest.mark.parametrize("workers, first_bytes", [(1, 0), (2, 3 * MIB)])
def test_reads_are_answered_and_the_stall_is_reported(start, shim, workers, first_bytes):
    def all_stalls():
        lines = map(json.loads, daemon.log().splitlines())
        return [line for line in lines if line.get("event") == "write_stall"]

    def stalls():
        return all_stalls()[earlier:]

    daemon = start(workers=workers, flags=(*METRICS, "--log-format", "json"))
    stored = {b"big": bytes(2 * MIB), b"small": b"1"}
    daemon.load(stored)
    clients = [Client(daemon.address) for _ in range(4)]
    wait_until(lambda: daemon.metrics()["write_wait_seconds"] == 0)
    time.sleep(0.1)
    earlier = len(all_stalls())  # on a busy machine the load may have been one
    began = time.monotonic()
    with shim.stuck_in_sync(lambda: begin_put(daemon, b"small", b"2" + bytes(first_bytes))):
        writes = [begin_put(client, b"new", bytes(size))
                  for client in clients for size in (1, 100 * KIB, 3 * MIB)]
        wait_until(stalls)
        for client in clients:
            assert {key: client.value(key) for key in stored} == client.contents() == stored
            assert client.txn([get(b"small")])[0].get.value == b"1"
            assert not client.pipeline([get(b"new")])[0].get.found
            assert client.status().health == admin.HEALTH_OK and client.serving()
            assert not client.events()
        assert 1 < daemon.metrics()["write_wait_seconds"] < time.monotonic() - began + 0.1
        assert not any(write.done() for write in writes) and len(stalls()) == 1
    assert all(write.result().version for write in writes)
    first, last, *_ = wait_until(lambda: stalls()[1:] and stalls())
    assert (first["level"], first["ended"], last["level"], last["ended"]) == (
        "warning", False, "info", True)
    assert 1000 <= first["millis"] < last["millis"]
    wait_until(lambda: daemon.metrics()["write_wait_seconds"] == 0)
    wait_until(lambda: daemon.metrics()["unsent_bytes"] == 0)


@pytest.mark.parametrize("order", [1, -1])
def test_all_workers_share_a_sync_and_txns_that_abort_cost_none(start, shim, order):
    daemon = start(workers=4)
    daemon.put(b"taken", b"")
    clients = [Client(daemon.address) for _ in range(6)]
    failing = [put(b"never", b""), put(b"taken", b"", expected_version=0)][::order]
    with shim.stuck_in_sync(lambda: begin_put(daemon, b"first")):
        calls = [clients[n // 10].kv.Txn.future(
            kv.TxnRequest(operations=failing if n % 2 else [put(b"%d" % n, b"")]), TIMEOUT)
            for n in range(60)]
        let_calls_arrive(*clients)
        before = shim.syncs()
    assert [call.code() for call in calls] == [Code.OK, Code.ABORTED] * 30
    assert 1 <= shim.syncs() - before <= 3
    assert len(daemon.contents()) == 32


def test_waiting_writes_are_bounded_and_dead_ones_make_room(start, shim):
    daemon = start(flags=("--max-bytes-in-flight", "16MiB", *METRICS))
    refusals = 'refusals_total{reason="waiting_writes"}'
    with shim.stuck_in_sync(lambda: begin_put(daemon, b"first")):
        calls = []
        while not daemon.metrics()[refusals]:
            assert len(calls) < 200
            calls += [begin_put(daemon, b"dead", bytes(60 * KIB)) for _ in range(10)]
            daemon.get(b"any")
        with fails_with(Code.RESOURCE_EXHAUSTED, "too many writes are waiting"):
            daemon.txn([put(b"refused", b"")])
        cancelled = sum(call.cancel() for call in calls)
        assert cancelled > 100
        wait_until(lambda: daemon.metrics().get(
            'requests_total{method="Put",code="CANCELLED"}', 0) > 100)
        second = begin_put(daemon, b"second")
        let_calls_arrive(daemon)
    assert second.result().version
    assert daemon.contents().keys() == {b"first", b"second"}


def test_large_writes_that_wait_leave_room_for_reads(start, shim):
    daemon = start(flags=("--max-bytes-in-flight", "128MiB", *METRICS))
    with shim.stuck_in_sync(lambda: begin_put(daemon, b"first")):
        calls = []
        for _ in range(60):
            calls.append(begin_put(daemon, b"large", bytes(3 * MIB)))
            assert not daemon.get(b"any").found
            time.sleep(0.02)
        wait_until(lambda: calls[-1].done())
    outcomes = [(call.code(), call.details() or "") for call in calls]
    assert set(outcomes) == {
        (Code.OK, ""),
        (Code.RESOURCE_EXHAUSTED, "too many writes are waiting for the pool already")}
    assert 30 <= outcomes.count((Code.OK, "")) <= 34


def test_a_stop_lets_the_waiting_writes_finish(start, shim):
    daemon = start(flags=("--drain-timeout", "100s"))
    values = {b"small": b"v", b"large": bytes(100 * KIB)}
    with shim.stuck_in_sync(lambda: begin_put(daemon, b"first")):
        writes = [begin_put(daemon, key, value) for key, value in values.items()]
        let_calls_arrive(daemon)
        daemon.process.terminate()
        daemon.wait_for_log("stopping")
        time.sleep(0.2)
    assert all(write.result().version for write in writes)
    daemon.wait_for_clean_exit()
    assert start().contents() == values | {b"first": b""}


def test_writes_that_a_stop_has_cut_off_do_not_land(start, shim):
    daemon = start(flags=("--drain-timeout", "0"))
    with fails_with(Code.UNAVAILABLE):
        with shim.stuck_in_sync(lambda: begin_put(daemon, b"first")):
            writes = [begin_put(daemon, b"late", bytes(size)) for size in (1, 100 * KIB)]
            let_calls_arrive(daemon)
            daemon.process.terminate()
            assert {write.code() for write in writes} == {Code.UNAVAILABLE}
    daemon.wait_for_clean_exit()
    assert start().value(b"late") is None


def test_a_scan_that_must_wait_for_a_renewal_does_so_off_its_worker(start, shim):
    daemon = start(workers=1)
    daemon.put(b"other", b"1")
    held = daemon.kv.Put(kv.PutRequest(key=b"lease", ttl_millis=2000), TIMEOUT).version
    expired = time.monotonic() + 2
    time.sleep(1.2)  # so that the scan comes before the stall is declared
    renewal = kv.PutRequest(key=b"lease", value=b"renewed", expected_version=held)
    with shim.stuck_in_sync(lambda: daemon.kv.Put.future(renewal, TIMEOUT)):
        time.sleep(max(expired - time.monotonic(), 0))
        scan = daemon.kv.Scan(kv.ScanRequest(), TIMEOUT)
        time.sleep(0.2)
        assert daemon.value(b"other") == b"1" and daemon.serving()
    assert {entry.key: entry.value for page in scan for entry in page.entries} == daemon.contents()
