"""A client that knows what every answer may be, though some of its writes have no known outcome."""

import collections

import grpc

import harness
import protos
from harness import Code, KIB

SIZES = (0, 20, 200, 200, 1000, 1000, 5 * KIB)
LARGE_SIZES = (40 * KIB, 150 * KIB)


class Unit:
    """Keys that are only ever written together. A state is a value, or None, for each."""

    def __init__(self, keys, sizes):
        self.keys = keys
        self.sizes = sizes
        # The last that is known, and then those of unanswered writes, in order.
        self.states = [(None,) * len(keys)]
        self.restarted = False

    def wrote(self, state, answered):
        self.states = [state] if answered else [*self.states, state]
        self.restarted = False

    def saw(self, state):
        """Until a restart has settled it, an unanswered write may yet turn up."""
        assert state in self.states, (
            f"{self.keys} gave {brief(state)}, and not one of {list(map(brief, self.states))}")
        self.states = [state] if self.restarted else self.states[self.states.index(state):]


def brief(state):
    return [value and (value[:8].hex(), len(value)) for value in state]


def value_of(result):
    return result.get.value if result.get.found else None


class User:
    """Owns the keys under a prefix, and sends one call at a time."""

    def __init__(self, prefix, rng):
        self.prefix = prefix
        self.rng = rng
        self.counts = collections.Counter()
        self.singles = [Unit([b"%s%05d" % (prefix, n)], SIZES) for n in range(1200)]
        self.large = [Unit([b"%s%05d-large" % (prefix, n)], LARGE_SIZES)
                      for n in range(0, 1200, 100)]
        self.groups = [Unit([b"%s%05d-txn" % (prefix, n + 300 * i) for i in range(4)], SIZES)
                       for n in range(0, 300, 10)]
        self.units = self.singles + self.large + self.groups

    def note_restart(self):
        for unit in self.units:
            unit.restarted = True

    def step(self, client):
        self.rng.choice((
            lambda: self.write(client, self.rng.sample(self.singles, self.rng.randint(1, 40))),
            lambda: self.write(client, [self.rng.choice(self.large)]),
            lambda: self.write(client, [self.rng.choice(self.groups)]),
            lambda: self.read(client, self.rng.sample(self.singles + self.large, 60)),
            lambda: self.read(client, [self.rng.choice(self.groups)]),
            lambda: self.scan(client, b"%s%04d" % (self.prefix, self.rng.randrange(120))),
        ))()

    def fill(self, client):
        self.write(client, self.singles + self.large)
        for group in self.groups:
            self.write(client, [group])

    def _call(self, client, units, operations):
        """The results for each unit, or None where there is no answer. A group comes alone."""
        try:
            if len(units[0].keys) > 1:
                return [client.txn(operations)]
            results = client.pipeline(operations)
        except grpc.RpcError as error:
            assert error.code() == Code.UNAVAILABLE, error
            return [None] * len(units)
        for result in results:
            assert harness.error_code(result) in (Code.OK, Code.UNAVAILABLE), result
        return [None if result.HasField("error") else [result] for result in results]

    def write(self, client, units):
        states = [tuple(None if self.rng.random() < 0.15
                        else self.rng.randbytes(self.rng.choice(unit.sizes)) for _ in unit.keys)
                  for unit in units]
        operations = [protos.remove(key) if value is None else protos.put(key, value)
                      for unit, state in zip(units, states) for key, value in zip(unit.keys, state)]
        for unit, state, results in zip(units, states, self._call(client, units, operations),
                                        strict=True):
            for at, result in enumerate(results or ()):
                was_there = {old[at] is not None for old in unit.states}
                if state[at] is None:
                    assert result.remove.found in was_there, f"a delete of {unit.keys[at]} lied"
                self.counts["delete" if state[at] is None
                            else "overwrite" if True in was_there else "put"] += 1
            self.counts["write with no answer" if results is None
                        else "txn" if unit in self.groups
                        else "large value" if unit in self.large else "write"] += 1
            unit.wrote(state, results is not None)

    def read(self, client, units):
        """Returns whether all were answered."""
        operations = [protos.get(key) for unit in units for key in unit.keys]
        answers = self._call(client, units, operations)
        for unit, results in zip(units, answers, strict=True):
            self.counts["read with no answer" if results is None else "read"] += 1
            if results is not None:
                unit.saw(tuple(map(value_of, results)))
        return all(results is not None for results in answers)

    def scan(self, client, prefix):
        """Returns whether it was answered."""
        try:
            found = {entry.key: entry.value for entry in client.scan(prefix=prefix)}
        except grpc.RpcError as error:
            assert error.code() == Code.UNAVAILABLE, error
            return False
        for unit in self.units:
            if all(key.startswith(prefix) for key in unit.keys):
                unit.saw(tuple(found.pop(key, None) for key in unit.keys))
        assert all(key.endswith(b"-txn") for key in found), f"nobody wrote {list(found)}"
        self.counts["scan"] += 1
        return True

    def verify(self, client):
        return self.read(client, self.singles + self.large) and self.scan(client, self.prefix)

    def values(self):
        assert all(len(unit.states) == 1 for unit in self.units)
        return {key: value for unit in self.units for key, value in zip(unit.keys, unit.states[0])
                if value is not None}
