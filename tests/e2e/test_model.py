"""Random sequences of every call agree with a dictionary, across restarts and faults."""

import copy
import typing

import pytest

from damage import assert_whole, inject_anywhere, scrub_without_loss
from harness import KIB, TIMEOUT, Code, error_code
from protos import check, get, kv, put, remove

HOUR_MILLIS = 3_600_000
NEVER_A_VERSION = 2**63


class Record(typing.NamedTuple):
    value: bytes
    version: int
    expires: bool


class Model:
    def __init__(self):
        self.records = {}
        self.highest_versions = {}

    def version(self, key):
        return self.records[key].version if key in self.records else 0

    def code(self, operation):
        kind = operation.WhichOneof("kind")
        request = kind and getattr(operation, kind)
        if not kind or not 0 < len(request.key) <= 4 * KIB:
            return Code.INVALID_ARGUMENT
        conditional = kind == "check" or (kind != "get" and request.HasField("expected_version"))
        if conditional and request.expected_version != self.version(request.key):
            return Code.ABORTED
        return Code.OK

    def txn_codes(self, operations):
        """The codes with which the transaction may fail: none if it must succeed."""
        trial = copy.copy(self)
        trial.records = dict(self.records)
        codes = set()
        for operation in operations:
            codes.add(trial.code(operation))
            if operation.HasField("put"):
                trial.records[operation.put.key] = Record(b"", -1, False)
            elif operation.HasField("remove"):
                trial.records.pop(operation.remove.key, None)
        return codes - {Code.OK}

    def apply(self, operation, result):
        assert error_code(result) == self.code(operation), (operation, result)
        if result.HasField("error"):
            return
        kind = operation.WhichOneof("kind")
        assert result.WhichOneof("kind") == (None if kind == "check" else kind)
        key = getattr(operation, kind).key
        if kind == "put":
            assert result.put.version > self.highest_versions.get(key, 0)
            self.highest_versions[key] = result.put.version
            self.records[key] = Record(operation.put.value, result.put.version,
                                       operation.put.ttl_millis > 0)
        elif kind == "get":
            assert (as_record(result.get) if result.get.found else None) == self.records.get(key)
        elif kind == "remove":
            assert result.remove.found == (self.records.pop(key, None) is not None)

    def scan(self, start_key, end_key, prefix, limit, reverse, keys_only):
        keys = sorted((key for key in self.records
                       if key >= start_key and (not end_key or key < end_key)
                       and key.startswith(prefix)), reverse=reverse)
        return [(key, self.records[key]._replace(value=b"") if keys_only else self.records[key])
                for key in keys[:limit or None]]


def as_record(message):
    return Record(message.value, message.version, message.expire_unix_millis > 0)


class Driver:
    def __init__(self, rng):
        self.rng = rng
        self.model = Model()

    def key(self):
        # A small alphabet makes keys collide and share prefixes, and long ones split index nodes.
        stem = bytes(self.rng.choices(b"\0ab\xff", k=self.rng.randint(1, 4)))
        return stem + b"x" * self.rng.choices([0, 40, 4 * KIB - len(stem)], [8, 3, 1])[0]

    def operation(self, risk):
        """`risk` is the chance of each way in which the operation can be made to fail."""
        rng = self.rng
        key = rng.choice([b"", b"k" * (4 * KIB + 1)]) if rng.random() < risk else self.key()
        version = self.model.version(key)
        if rng.random() < 4 * risk:
            version = rng.choice([0, NEVER_A_VERSION])
        condition = {"expected_version": version} if rng.random() < 0.3 else {}
        kind = "none" if rng.random() < risk else rng.choices("pgrc", [5, 3, 2, 1])[0]
        if kind == "p":
            size = rng.choices([1, 200, 5 * KIB, 200 * KIB], [10, 20, 8, 1])[0]
            return put(key, rng.randbytes(rng.randrange(size)),
                       ttl_millis=rng.choice([0, 0, HOUR_MILLIS]), **condition)
        return {"g": get(key), "r": remove(key, **condition), "c": check(key, version),
                "none": kv.Operation()}[kind]

    def unary(self, client):
        operation = self.operation(risk=0.05)
        kind = operation.WhichOneof("kind")
        method = {"put": client.kv.Put, "get": client.kv.Get, "remove": client.kv.Delete}.get(kind)
        if method is None:
            return
        call = method.future(getattr(operation, kind), TIMEOUT)
        if call.code() == Code.OK:
            self.model.apply(operation, kv.Result(**{kind: call.result()}))
        else:
            assert call.code() == self.model.code(operation), call.details()

    def pipeline(self, client):
        operations = [self.operation(risk=0.05) for _ in range(self.rng.randrange(30))]
        for operation, result in zip(operations, client.pipeline(operations), strict=True):
            self.model.apply(operation, result)

    def txn(self, client):
        operations = [self.operation(risk=0.01) for _ in range(self.rng.randrange(15))]
        call = client.kv.Txn.future(kv.TxnRequest(operations=operations), TIMEOUT)
        assert call.code() in (self.model.txn_codes(operations) or {Code.OK}), call.details()
        if call.code() == Code.OK:
            for operation, result in zip(operations, call.result().results, strict=True):
                self.model.apply(operation, result)

    def scan(self, client):
        rng = self.rng
        fields = {"start_key": rng.choice([b"", self.key()]),
                  "end_key": rng.choice([b"", self.key()]),
                  "prefix": self.key()[:rng.randrange(3)], "limit": rng.choice([0, 1, 7]),
                  "reverse": rng.random() < 0.5, "keys_only": rng.random() < 0.5}
        entries = [(entry.key, as_record(entry)) for entry in client.scan(**fields)]
        assert entries == self.model.scan(**fields), fields


@pytest.mark.both_media
def test_random_calls_agree_with_the_model(start, rng):
    driver = Driver(rng)
    daemon = start()
    for _ in range(8):
        for _ in range(4):
            for call in rng.choices([driver.unary, driver.pipeline, driver.txn, driver.scan], k=30):
                call(daemon)
            # Each fault stays for the calls of the next round to meet, or for recovery.
            scrub_without_loss(daemon)
            inject_anywhere(daemon, rng)
        rng.choice([daemon.stop, daemon.kill])()
        daemon = start(workers=rng.randint(1, 4))
    assert_whole(daemon, {key: record.value for key, record in driver.model.records.items()})
