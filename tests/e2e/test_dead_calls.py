"""A call that nobody waits for any more writes nothing."""

import queue
import signal
import threading
import time

import pytest

from harness import KIB, METRICS, MIB, TIMEOUT, Client, Code, fails_with, wait_until
from protos import kv, put, remove

on_a_disk = pytest.mark.parametrize("pool", ["file"], indirect=True)


def writes(client, timeout):
    """Begins every kind of write, both small and large enough for a side thread."""
    calls = [client.kv.Delete.future(kv.DeleteRequest(key=b"kept"), timeout)]
    for value in (b"late", bytes(3 * MIB)):
        operations = [put(b"late", value), remove(b"kept")]
        calls += [client.kv.Put.future(kv.PutRequest(key=b"late", value=value), timeout),
                  client.kv.Txn.future(kv.TxnRequest(operations=operations), timeout),
                  client.kv.Pipeline(iter([kv.PipelineRequest(operations=operations)]), timeout)]
    return calls


@on_a_disk
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("end", [Code.DEADLINE_EXCEEDED, Code.CANCELLED])
def test_writes_that_wait_behind_a_stuck_sync_are_dropped(start, shim, workers, end):
    daemon = start(workers=workers, flags=METRICS)
    daemon.put(b"kept", b"v")
    # Connections are dealt out to the workers.
    clients = [Client(daemon.address) for _ in range(workers)]
    for client in clients:
        client.get(b"kept")
    with shim.stuck_in_sync(lambda: daemon.kv.Put.future(kv.PutRequest(key=b"first"), TIMEOUT)):
        timeout = 0.3 if end == Code.DEADLINE_EXCEEDED else TIMEOUT
        calls = [call for client in clients for call in writes(client, timeout)]
        if end == Code.CANCELLED:
            time.sleep(0.3)
            for call in calls:
                call.cancel()
        assert {call.code() for call in calls} == {end}
        time.sleep(0.3)  # for the client's library to tell the daemon
        assert daemon.serving()
    # These queue behind whatever the daemon still holds.
    for client in clients:
        client.put(b"first", bytes(3 * MIB))
    wait_until(lambda: daemon.metrics()["streams"] == 0)
    assert daemon.contents().keys() == {b"first", b"kept"}


@on_a_disk
@pytest.mark.parametrize("workers", [1, 4])
def test_a_write_does_not_outrun_a_cancellation_that_is_still_unread(start, shim, workers):
    """The daemon gets no CPU from before the cancellations until after the disk is back."""
    daemon = start(workers=workers, flags=METRICS)
    clients = [Client(daemon.address) for _ in range(8)]
    resume = threading.Timer(0.6, daemon.process.send_signal, [signal.SIGCONT])
    with shim.stuck_in_sync(lambda: daemon.kv.Put.future(kv.PutRequest(key=b"first"), TIMEOUT)):
        calls = [client.kv.Put.future(kv.PutRequest(key=b"late", value=value), TIMEOUT)
                 for client in clients for value in (b"", bytes(100 * KIB))]
        for client in clients:
            client.get(b"first")
        time.sleep(0.2)
        daemon.process.send_signal(signal.SIGSTOP)
        resume.start()
        assert all(call.cancel() for call in calls)
    wait_until(lambda: daemon.metrics().get('requests_total{method="Put",code="CANCELLED"}', 0)
               + daemon.metrics()['requests_total{method="Put",code="OK"}'] == len(calls) + 1)
    assert daemon.contents().keys() == {b"first"}


def test_reads_that_timed_out_in_the_queue_are_not_run(start):
    daemon = start(size="128MiB", workers=1, flags=METRICS)
    daemon.put(b"big", bytes(40 * MIB))
    gets = [daemon.kv.Get.future(kv.GetRequest(key=b"big"), 0.2) for _ in range(300)]
    assert Code.DEADLINE_EXCEEDED in {get.code() for get in gets}
    assert len(daemon.value(b"big")) == 40 * MIB  # which queues behind them
    assert daemon.metrics()['operations_total{kind="get"}'] < 150


def sender(number, streams, txns):
    return [("pangolin-sender", f"{number} {streams} {txns}")]


def test_a_call_that_its_sender_has_given_up_is_dropped(daemon):
    def txn(value, metadata):
        daemon.kv.Txn(kv.TxnRequest(operations=[put(b"k", value)]), TIMEOUT, metadata)

    requests = queue.Queue()
    stream = daemon.kv.Pipeline(iter(requests.get, None), TIMEOUT, sender(7, 0, 0))

    def send(value):
        requests.put(kv.PipelineRequest(operations=[put(b"k", value)]))
        assert next(stream).results[0].put.version

    try:
        send(b"1")
        txn(b"from another", sender(8, 5, 5))
        txn(b"gives up only on transactions", sender(7, 0, 1))
        send(b"2")
        txn(b"newest", sender(7, 1, 1))
        for older in (lambda: send(b"older"), lambda: txn(b"older", sender(7, 1, 0))):
            with fails_with(Code.UNAVAILABLE, "given up"):
                older()
    finally:
        requests.put(None)
    assert daemon.value(b"k") == b"newest"
    txn(b"a header that makes no sense is ignored", [("pangolin-sender", "7 x")])
