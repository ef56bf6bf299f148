"""Concurrent histories against the real daemon, with faults being injected."""

import collections
import random
import time

import grpc
import pytest

from damage import KINDS, fill, inject_anywhere, scrub_without_loss
from harness import TIMEOUT, Client, Code, error_code, repeating, wait_until
from linearizability import Call, is_linearizable
from protos import get, kv, put, remove

KEYS = [b"contended-%d" % i for i in range(3)]
PUT_A = Call(0, 1, "put", b"a", 1)


def test_the_checker_accepts_either_order_of_overlapping_calls():
    writer = [PUT_A, Call(2, 9, "put", b"b", 2)]
    assert is_linearizable([writer, [Call(3, 4, "get", b"a", 1), Call(5, 6, "get", b"b", 2)]])
    assert is_linearizable([writer, [Call(3, 4, "delete", found=True)], [Call(10, 11, "get")]])


@pytest.mark.parametrize("histories", [
    pytest.param([[PUT_A], [Call(2, 3, "get")]], id="lost write"),
    pytest.param([[PUT_A, Call(2, 3, "put", b"b", 2)], [Call(4, 5, "get", b"a", 1)]], id="stale"),
    pytest.param([[PUT_A, Call(2, 9, "put", b"b", 2)], [Call(3, 4, "get", b"b", 2)],
                  [Call(5, 6, "get", b"a", 1)]], id="new then old"),
    pytest.param([[Call(2, 3, "put", b"a", 1)], [Call(0, 1, "get", b"a", 1)]], id="read too soon"),
    pytest.param([[PUT_A], [Call(0, 3, "get", b"x", 1)]], id="wrong value"),
    pytest.param([[Call(0, 5, "put", b"a", 1, expected=0)],
                  [Call(0, 5, "put", b"b", 2, expected=0)]], id="two winners"),
    pytest.param([[PUT_A, Call(2, 3, "put", expected=1, aborted=True)]], id="false abort"),
    pytest.param([[PUT_A, Call(2, 3, "delete", found=True), Call(4, 5, "put", b"b", 1)]],
                 id="version reused"),
])
def test_the_checker_rejects_a_bad_history(histories):
    assert not is_linearizable(histories)


class Recorder:
    """A client that makes random calls of every shape, and writes down what it saw."""

    def __init__(self, address, rng):
        self.client = Client(address)
        self.rng = random.Random(rng.random())
        self.history = collections.defaultdict(list)
        self.last_version = dict.fromkeys(KEYS, 0)
        self.count = 0

    def operation(self):
        key = self.rng.choice(KEYS)
        condition = self.rng.choice([{}, {}, {"expected_version": self.last_version[key]}])
        value = self.rng.randbytes(self.rng.choice([8, 300, 6000]))
        return self.rng.choice(
            [get(key), put(key, value, **condition)] * 3 + [remove(key, **condition)])

    def alone(self, operation):
        kind = operation.WhichOneof("kind")
        stub = self.client.kv
        method = {"put": stub.Put, "get": stub.Get, "remove": stub.Delete}[kind]
        try:
            if self.rng.random() < 0.3:
                return self.client.txn([operation])[0]
            return kv.Result(**{kind: method(getattr(operation, kind), TIMEOUT)})
        except grpc.RpcError as error:
            return kv.Result(error=kv.Error(code=error.code().value[0], message=error.details()))

    def step(self):
        operations = [self.operation() for _ in range(self.rng.choice([1, 1, 4]))]
        began = time.monotonic_ns()
        results = (self.client.pipeline(operations) if len(operations) > 1
                   else [self.alone(operations[0])])
        ended = time.monotonic_ns()
        for operation, result in zip(operations, results, strict=True):
            self.record(Call(began, ended, operation.WhichOneof("kind")), operation, result)

    def record(self, call, operation, result):
        assert error_code(result) in (Code.OK, Code.ABORTED), result
        request = getattr(operation, call.kind)
        if call.kind == "get":
            call = call._replace(value=result.get.value if result.get.found else None,
                                 version=result.get.version)
        elif call.kind == "put":
            call = call._replace(value=request.value, version=result.put.version)
        else:
            call = call._replace(kind="delete", found=result.remove.found)
        if call.kind != "get" and request.HasField("expected_version"):
            call = call._replace(expected=request.expected_version)
        self.history[request.key].append(call._replace(aborted=result.HasField("error")))
        self.last_version[request.key] = call.version
        self.count += 1


@pytest.mark.both_media
def test_histories_under_faults_are_linearizable(start, rng):
    daemon = start(workers=3)
    fill(daemon, rng, count=50)
    recorders = [Recorder(daemon.address, rng) for _ in range(5)]
    with repeating(*(recorder.step for recorder in recorders)):
        for _ in range(60):
            inject_anywhere(daemon, rng)
            scrub_without_loss(daemon)
            try:
                daemon.inject(rng.choice(KINDS), key=rng.choice(KEYS), seed=rng.getrandbits(63) + 1)
            except grpc.RpcError as error:
                assert error.code() == Code.NOT_FOUND
            scrub_without_loss(daemon)
        wait_until(lambda: all(recorder.count >= 300 for recorder in recorders))
    assert daemon.status().faults.repaired > 30

    for key in KEYS:
        histories = [recorder.history[key] for recorder in recorders]
        assert is_linearizable(histories), key
        # The same history with one stale answer added must fail.
        calls = [call for history in histories for call in history]
        oldest = min((c for c in calls if c.kind == "put" and not c.aborted),
                     key=lambda call: call.version)
        end = max(call.ended for call in calls) + 1
        assert not is_linearizable(
            histories + [[Call(end, end, "get", oldest.value, oldest.version)]])
