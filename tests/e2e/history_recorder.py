"""A client that makes random calls of every shape, and writes down what it saw."""

import contextlib
import hashlib
import itertools
import random
import time

import grpc

from harness import TIMEOUT, Code, error_code
from linearizability import NEVER, Call, Op, Step
from protos import check, get, kv, put, remove


def _digest(value):
    return hashlib.blake2s(value, digest_size=8).hexdigest()


def _op(operation, result):
    kind = operation.WhichOneof("kind")
    request = getattr(operation, kind)
    if kind == "get":
        return Op(kind, request.key, _digest(result.get.value) if result.get.found else None,
                  result.get.version)
    conditional = kind == "check" or request.HasField("expected_version")
    expected = request.expected_version if conditional else None
    if kind == "put":
        return Op(kind, request.key, _digest(request.value), result.put.version, expected=expected)
    return Op("delete" if kind == "remove" else kind, request.key, found=result.remove.found,
              expected=expected)


def _was_turned_away(error):
    """A node that names the primary has not executed the call."""
    return error.code() == Code.UNAVAILABLE and "pangolin-primary" in dict(
        error.trailing_metadata() or ())


class Recorder:
    """For one thread. `stub` is Kv's, or anything like it, and may be replaced between calls."""

    def __init__(self, stub, keys, rng, impatient_calls=0, timeout=TIMEOUT, failing_over=False):
        """Some calls get so short a deadline that they time out, until `impatient_calls` have.

        With `failing_over`, single operations of a Pipeline may be UNAVAILABLE.
        """
        self.stub = stub
        self.history = []
        self._keys = keys
        self._rng = random.Random(rng.random())
        self._impatient_calls = impatient_calls
        self._timeout = timeout
        self._codes = {Code.OK, Code.ABORTED, Code.UNAVAILABLE if failing_over else Code.OK}
        self._versions = dict.fromkeys(keys, 0)

    def step(self):
        """One call. If the server is gone, the call is recorded and its error raised."""
        rng = self._rng
        shape = rng.choice(["unary", "unary", "txn", "txn", "pipeline", "pipeline", "reads"])
        if shape == "unary":
            self._call(self._unary, [self._operation("gggpppr")])
        elif shape == "txn":
            self._call(self._txn, [self._operation("ggcpppr") for _ in range(rng.randint(1, 4))])
        elif shape == "pipeline":
            operations = [self._operation("gggcppppr") for _ in range(rng.randint(2, 6))]
            self._call(self._pipeline, operations)
        else:
            self._call(self._txn, [self._operation("ggggc") for _ in range(rng.randint(2, 4))])

    def read(self):
        """As `step`, but it writes nothing."""
        shape = self._rng.choice([self._unary, self._txn, self._pipeline])
        self._call(shape, [self._operation("g") for _ in range(1 if shape == self._unary else 3)])

    def read_all(self):
        self._record(self._txn, [get(key) for key in self._keys], self._timeout)

    def _operation(self, kinds):
        rng = self._rng
        key, kind = rng.choice(self._keys), rng.choice(kinds)
        condition = {"expected_version": self._versions[key]} if rng.random() < 0.25 else {}
        if kind == "p":
            return put(key, rng.randbytes(rng.choice([8, 8, 300, 300, 6000])), **condition)
        if kind == "r":
            return remove(key, **condition)
        return get(key) if kind == "g" else check(key, self._versions[key])

    def _unary(self, operations, timeout):
        kind = operations[0].WhichOneof("kind")
        method = {"put": self.stub.Put, "get": self.stub.Get, "remove": self.stub.Delete}[kind]
        return [kv.Result(**{kind: method(getattr(operations[0], kind), timeout)})]

    def _txn(self, operations, timeout):
        return self.stub.Txn(kv.TxnRequest(operations=operations), timeout).results

    def _pipeline(self, operations, timeout):
        request = kv.PipelineRequest(operations=operations)
        stream = iter(self.stub.Pipeline(iter([request]), timeout))
        response = next(stream)
        # How the stream then ends says nothing of a message that has been answered.
        with contextlib.suppress(grpc.RpcError):
            assert not list(stream)
        return response.results

    def _call(self, send, operations):
        hurry, timeout = self._rng.random() < 0.05, self._rng.uniform(0.0005, 0.004)
        if not hurry or self._impatient_calls == 0 or send == self._pipeline:
            self._record(send, operations, self._timeout)
            return
        try:
            self._record(send, operations, timeout)
        except grpc.RpcError as error:
            # The server's end of the call may expire first.
            if error.code() not in (Code.DEADLINE_EXCEEDED, Code.CANCELLED):
                raise
            self._impatient_calls -= 1

    def _record(self, send, operations, timeout):
        results, failure = [kv.Result()] * len(operations), None
        began = time.monotonic_ns()
        try:
            results = send(operations, timeout)
        except grpc.RpcError as error:
            if _was_turned_away(error):
                raise
            failure = error
        aborted = failure is not None and failure.code() == Code.ABORTED
        unknown = failure is not None and not aborted
        ended = NEVER if unknown else time.monotonic_ns()

        assert all(error_code(result) in self._codes for result in results), results
        ops = [_op(*pair) for pair in zip(operations, results, strict=True)]
        if send == self._pipeline:
            steps = [Step((op,), result.HasField("error")) for op, result in zip(ops, results)]
        else:
            steps = [Step(tuple(ops), aborted)]
        open_ended = [error_code(result) == Code.UNAVAILABLE for result in results]
        if any(open_ended):
            self.history.append(Call(began, NEVER, tuple(itertools.compress(steps, open_ended))))
            steps = [step for step, is_open in zip(steps, open_ended) if not is_open]
        self.history.append(Call(began, ended, tuple(steps)))
        if unknown:
            raise failure
        self._versions.update((op.key, op.version) for step in steps if not step.aborted
                              for op in step.ops if op.kind != "check")
