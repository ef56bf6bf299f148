"""A nearly full pool under mixed sizes, expiry, cancelled calls, steps of the clock and backups.

It runs for a few seconds. PANGOLIN_SOAK_SECONDS=600 makes it a soak, in which every call must also
be answered within a second and memory must stay flat.
"""

import collections
import os
import random
import statistics
import time

import grpc
import pytest

from harness import KIB, METRICS, MIB, SANITIZED, TIMEOUT, Client, Code, error_code, repeating
from protos import admin, kv, put

SOAK_SECONDS = float(os.environ.get("PANGOLIN_SOAK_SECONDS", 0))
SIZES = (0, 20, 100, 100, 100, 700, 4 * KIB, 20 * KIB, 100 * KIB)
YEAR = 365 * 86400


class Load:
    """Each step has one thread, with its own connection and its own random numbers."""

    def __init__(self, shim, ballast):
        self.shim, self.ballast = shim, ballast
        self.owned = {}
        self.calls, self.slowest = collections.Counter(), collections.Counter()

    def timed(self, kind, call):
        """Returns None if the pool was full."""
        began = time.monotonic()
        try:
            return call()
        except grpc.RpcError as error:
            assert error.code() == Code.RESOURCE_EXHAUSTED and "full" in error.details(), error
            return None
        finally:
            self.calls[kind] += 1
            self.slowest[kind] = max(self.slowest[kind], time.monotonic() - began)

    def expiring(self, client, rng):
        puts = [put(b"session/%d" % rng.getrandbits(48), bytes(rng.choice(SIZES)),
                    ttl_millis=rng.choice((1, 50, 200, 1500))) for _ in range(20)]
        results = self.timed("expiring", lambda: client.pipeline(puts))
        assert set(map(error_code, results)) <= {Code.OK, Code.RESOURCE_EXHAUSTED}
        self.calls["stored"] += sum(result.HasField("put") for result in results)

    def lasting(self, client, rng):
        key = b"owned/%d" % rng.randrange(50)
        value = rng.randbytes(MIB if rng.random() < 0.01 else rng.choice(SIZES))
        if rng.random() < 0.3:
            assert self.timed("delete", lambda: client.delete(key)) == (key in self.owned)
            self.owned.pop(key, None)
        elif self.timed("txn", lambda: client.txn([put(key, value)])):
            self.owned[key] = value
        assert self.timed("get", lambda: client.value(key)) == self.owned.get(key)

    def reading(self, client, rng):
        start = b"ballast/%06d" % rng.randrange(len(self.ballast))
        entries = self.timed("scan", lambda: client.scan(start_key=start, prefix=b"b", limit=20))
        assert entries[0].key == start and all(self.ballast[e.key] == e.value for e in entries)
        assert self.timed("status", client.status).health == admin.HEALTH_OK

    def giving_up(self, client, rng):
        request = kv.PutRequest(key=b"dead/%d" % rng.randrange(20), ttl_millis=100,
                                value=bytes(rng.choice((*SIZES, 3 * MIB))))
        calls = [client.kv.Put.future(request, rng.choice((0.001, 0.005, TIMEOUT))),
                 client.kv.Scan(kv.ScanRequest(), TIMEOUT),
                 client.admin.Backup(admin.BackupRequest(), TIMEOUT)][:rng.choice((1, 1, 2, 3))]
        time.sleep(rng.random() / 200)
        for call in calls:
            call.cancel()
        self.calls["cancelled"] += len(calls)
        time.sleep(0.02)

    def backing_up(self, client, rng):
        chunks = client.admin.Backup(admin.BackupRequest(), TIMEOUT)
        try:
            chunk = next(chunks)
        except grpc.RpcError as error:
            assert "too many calls" in error.details()  # cancelled ones that have yet to end
            return
        while not chunk.done:
            chunk = self.timed("backup", lambda: next(chunks))
        assert chunk.keys_copied >= len(self.ballast) and chunk.keys_lost == 0
        time.sleep(rng.random())

    def stepping(self, client, rng):
        for seconds in (rng.choice((-YEAR, -3600, -5, 5, 3600, YEAR)), 0):
            self.shim.shift_clock(seconds)
            time.sleep(0.2 + rng.random())


def fill_nearly(daemon, rng):
    ballast = {}
    while (space := daemon.status().space).free_bytes > space.pool_bytes // 25:
        more = {b"ballast/%06d" % (len(ballast) + i): rng.randbytes(rng.choice(SIZES))
                for i in range(40)}
        daemon.load(more)
        ballast |= more
    return ballast


@pytest.mark.both_media
def test_soak(start, shim, rng):
    daemon = start(size="128MiB" if SOAK_SECONDS else "64MiB", scrub_interval="1m", flags=METRICS)
    load = Load(shim, fill_nearly(daemon, rng))

    def on_its_own(step):
        client, own_rng = Client(daemon.address), random.Random(rng.random())
        return lambda: step(client, own_rng)

    seconds, memory, cache = SOAK_SECONDS or 2, [], []
    with repeating(*map(on_its_own, (load.expiring, load.lasting, load.reading, load.giving_up,
                                     load.backing_up, load.stepping)), seconds=seconds + TIMEOUT):
        for sample in range(200):
            time.sleep(seconds / 200)
            memory.append(daemon.memory())
            if sample % 20 == 19:
                cache.append(int(daemon.metrics()["cache_bytes"]) // KIB)
    quarters = [max(memory[first:first + 50]) // MIB for first in range(0, 200, 50)]
    print(f"calls {dict(load.calls)}\nslowest {dict(load.slowest)}\nMiB by quarter {quarters}")
    # A leak lifts the least and the median. The most depends on which large calls happen to meet.
    for name, pick in (("least", min), ("median", statistics.median_low), ("most", max)):
        tenths = [pick(memory[first:first + 20]) // MIB for first in range(0, 200, 20)]
        print(f"{name} MiB by tenth {tenths}")
    print(f"KiB of the cache of keys by tenth {cache}")

    contents = daemon.contents()
    assert contents.items() >= (load.ballast | load.owned).items()
    assert daemon.scrub().unrepairable == 0 and daemon.status().health == admin.HEALTH_OK
    assert load.calls["stored"] and load.calls["cancelled"]
    if SOAK_SECONDS:
        assert max(load.slowest.values()) < 1
        assert SANITIZED or quarters[3] <= 1.1 * max(quarters[:2]) + 8
