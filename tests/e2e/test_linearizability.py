"""Concurrent histories against the real daemon: under kills, under faults, and with it broken.

PANGOLIN_HISTORY_ROUNDS sets how many times the daemon is killed on each medium.
"""

import os
import shutil

import grpc
import pytest

from damage import KINDS, fill, inject_anywhere, scrub_without_loss
from harness import Client, Code, repeating, wait_until
from history_recorder import Recorder
from linearizability import NEVER, Violation, check
from protos import kv

ROUNDS = int(os.environ.get("PANGOLIN_HISTORY_ROUNDS", 5))
WORKERS = 4


class Crowd:
    """Clients that contend for a few keys, each on a connection and a thread of its own."""

    def __init__(self, name, rng, **options):
        self.keys = [f"{name}/{i}".encode() for i in range(rng.randint(3, 6))]
        self.recorders = [Recorder(None, self.keys, rng, **options) for _ in range(5)]

    def run(self, daemon, calls, then=lambda: None, until_killed=False, through=lambda stub: stub):
        """Lets each make `calls` calls, and has them go on during `then`."""
        clients = [Client(daemon.address) for _ in self.recorders]
        goals = [len(recorder.history) + calls for recorder in self.recorders]
        for recorder, client in zip(self.recorders, clients):
            recorder.stub = through(client.kv)
        with repeating(*(recorder.step for recorder in self.recorders), until_killed=until_killed):
            wait_until(lambda: all(len(recorder.history) >= goal
                                   for recorder, goal in zip(self.recorders, goals)))
            then()
        for client in clients:
            client.channel.close()

    def read_all(self, daemon):
        self.recorders[0].stub = daemon.kv
        self.recorders[0].read_all()

    def history(self):
        return [call for recorder in self.recorders for call in recorder.history]


@pytest.mark.both_media
def test_histories_across_kills_are_strictly_serializable(start, pool, rng):
    # No other program can take this address while the daemon is down.
    options = {"workers": WORKERS, "listen": f"unix:{pool.folder}/socket"}
    daemon = start(**options)
    # Each round has keys of its own, since a call that died stays open to the end of its history.
    crowds = [Crowd(number, rng, impatient_calls=1) for number in range(ROUNDS)]
    for crowd in crowds:
        crowd.run(daemon, rng.randint(20, 60), then=daemon.process.kill, until_killed=True)
        daemon.kill()
        daemon = start(**options)
        # Before a new write can hide the loss of an old one.
        crowd.read_all(daemon)
        crowd.run(daemon, 20)

    for crowd in crowds:
        crowd.read_all(daemon)
        check(crowd.history())
    calls = [call for crowd in crowds for call in crowd.history()]
    txns = [step for call in calls if call.ended != NEVER for step in call.steps if step.ops[1:]]
    assert {step.aborted for step in txns} == {False, True}
    assert any(call.ended == NEVER for call in calls)


@pytest.mark.both_media
def test_histories_under_faults_are_strictly_serializable(start, rng):
    daemon = start(workers=WORKERS)
    fill(daemon, rng, count=50)
    crowd = Crowd("contended", rng)

    def do_damage():
        for _ in range(60):
            inject_anywhere(daemon, rng)
            scrub_without_loss(daemon)
            try:
                daemon.inject(rng.choice(KINDS), key=rng.choice(crowd.keys),
                              seed=rng.getrandbits(63) + 1)
            except grpc.RpcError as error:
                assert error.code() == Code.NOT_FOUND
            scrub_without_loss(daemon)

    crowd.run(daemon, 20, then=do_damage)
    assert daemon.status().faults.repaired > 30
    crowd.read_all(daemon)
    check(crowd.history())


class Proxy:
    """Passes calls on as they are. Each of those below breaks one promise."""

    def __init__(self, stub):
        self.stub = stub

    def __getattr__(self, method):
        return getattr(self.stub, method)


class SplitsTxns(Proxy):
    """Only those with no condition, so that nothing is left half done: it is only not isolated."""

    def Txn(self, request, timeout):
        if any(each.HasField("check") or each.put.HasField("expected_version")
               or each.remove.HasField("expected_version") for each in request.operations):
            return self.stub.Txn(request, timeout)
        return kv.TxnResponse(results=[
            self.stub.Txn(kv.TxnRequest(operations=[operation]), timeout).results[0]
            for operation in request.operations])


class CachesGets(Proxy):
    def __init__(self, stub):
        super().__init__(stub)
        self.answers = {}

    def Get(self, request, timeout):
        if request.key in self.answers:
            return self.answers.pop(request.key)
        return self.answers.setdefault(request.key, self.stub.Get(request, timeout))


class ReversesPipelines(Proxy):
    def Pipeline(self, requests, timeout):
        backwards = (kv.PipelineRequest(operations=each.operations[::-1]) for each in requests)
        return [kv.PipelineResponse(results=response.results[::-1])
                for response in self.stub.Pipeline(backwards, timeout)]


@pytest.mark.parametrize("proxy", [SplitsTxns, CachesGets, ReversesPipelines])
def test_a_proxy_that_breaks_a_promise_is_caught(start, rng, proxy):
    daemon = start(workers=WORKERS)
    with pytest.raises(Violation):
        # The first round nearly always shows it, but that takes a race.
        for number in range(100):
            crowd = Crowd(number, rng)
            crowd.run(daemon, 30, through=proxy)
            check(crowd.history())


def test_a_restart_from_an_older_copy_is_caught(start, pool, rng):
    crowd, older = Crowd("contended", rng), pool.folder / "older"
    daemon = start(workers=WORKERS)
    crowd.run(daemon, 20)
    daemon.stop()
    shutil.copyfile(pool.path, older)
    daemon = start(workers=WORKERS)
    crowd.run(daemon, 20)
    daemon.stop()
    check(crowd.history())

    older.replace(pool.path)
    daemon = start(workers=WORKERS)
    crowd.read_all(daemon)
    crowd.run(daemon, 20)
    with pytest.raises(Violation):
        check(crowd.history())
