"""SIGKILL in the middle of writes, alone and together with damage."""

import itertools
import pathlib
import random
import time

import grpc
import pytest

from damage import assert_whole, fill
from harness import KIB, MIB, Client, Code, repeating, wait_until
from protos import check, get, put


class Writer:
    """Overwrites its own keys in transactions, and remembers what was answered."""

    def __init__(self, name, rng):
        self.keys = [b"writer-%d-%d" % (name, i) for i in range(40)]
        self.rng = random.Random(rng.random())
        self.answered = {}
        self.in_flight = {}
        self.count = 0
        self.client = None

    def write(self):
        sizes = (10, 100, 3000, 40 * KIB, 300 * KIB)
        self.in_flight = {key: self.rng.randbytes(self.rng.choices(sizes, (9, 9, 9, 3, 1))[0])
                          for key in self.rng.sample(self.keys, 12)}
        self.client.txn([put(key, value) for key, value in self.in_flight.items()])
        self.answered |= self.in_flight
        self.count += 1

    def settle(self, contents):
        """Takes the transaction in flight as whole if any of it is there."""
        if any(contents.get(key) == value for key, value in self.in_flight.items()):
            self.answered |= self.in_flight


def kill_while_writing(daemon, writers, rng):
    for writer in writers:
        writer.client, writer.count = Client(daemon.address), 0
    with repeating(*(writer.write for writer in writers), until_killed=True):
        wait_until(lambda: all(writer.count >= 2 for writer in writers))
        time.sleep(rng.uniform(0, 0.05))
        daemon.kill()


def assert_recovered(daemon, values, writers):
    contents = daemon.contents()
    for writer in writers:
        writer.settle(contents)
        values = values | writer.answered
    assert_whole(daemon, values)


@pytest.mark.both_media
def test_every_system_header_survives_a_kill(start, rng):
    paths = [path for path in pathlib.Path("/usr/include").rglob("*") if path.is_file()]
    headers = {bytes(path): path.read_bytes() for path in paths}
    assert len(headers) > 500
    size = str(2 * sum(map(len, headers.values())) + 64 * MIB)
    daemon = start(size=size, workers=3)
    daemon.load(headers)
    writers = [Writer(i, rng) for i in range(3)]
    kill_while_writing(daemon, writers, rng)
    daemon = start(workers=1)
    assert not daemon.status().recovery.clean_shutdown
    assert_recovered(daemon, headers, writers)


@pytest.mark.both_media
def test_a_kill_then_an_overwrite_of_most_of_a_row(start, pool, rng):
    daemon = start()
    values = fill(daemon, rng) | {b"larger than a row": rng.randbytes(2 * MIB)}
    daemon.put(b"larger than a row", values[b"larger than a row"])
    writers = [Writer(i, rng) for i in range(3)]
    space = daemon.status().space
    length = space.row_bytes * 9 // 10
    last = space.pool_bytes - length

    for place in ["start", "end", "anywhere", "anywhere"] + ["written"] * 4:
        offset = {"start": 0, "end": last, "anywhere": rng.randrange(last)}.get(place)
        kill_while_writing(daemon, writers, rng)
        if offset is None:
            # Aim at the newest bytes, whether in the log or at home.
            image = pool.path.read_bytes()
            newest = [*writers[0].in_flight.values(), *writers[0].answered.values()]
            find = rng.choice([image.find, image.rfind])
            found = next(at for at in (find(value[:32]) for value in newest) if at >= 0)
            offset = min(max(found - rng.randrange(length), 0), last)
        print(f"overwriting {length} bytes at {offset}")
        pool.overwrite(offset, rng.choice([rng.randbytes, bytes])(length))
        daemon = start(workers=rng.randint(1, 4))
        assert_recovered(daemon, values, writers)


@pytest.mark.both_media
def test_transfers_keep_their_total_through_kills(start, rng):
    accounts = [b"account-%d" % i for i in range(8)]
    daemon = start()
    daemon.load(dict.fromkeys(accounts, b"1000"))
    receipts = []
    numbers = itertools.count()

    def total(client):
        return sum(int(result.get.value) for result in client.txn(map(get, accounts)))

    def teller(client, choices):
        def transfer():
            source, target = choices.sample(accounts, 2)
            a, b = (result.get for result in client.txn([get(source), get(target)]))
            amount = choices.randint(1, 100)
            receipt = b"receipt-%d" % next(numbers)
            try:
                client.txn([put(receipt, b""), check(source, a.version), check(target, b.version),
                            put(source, b"%d" % (int(a.value) - amount)),
                            put(target, b"%d" % (int(b.value) + amount))])
                receipts.append(receipt)
            except grpc.RpcError as error:
                if error.code() != Code.ABORTED:
                    raise
        return transfer

    def auditor(client):
        def audit():
            assert total(client) == 8000
        return audit

    for _ in range(5):
        tellers = [teller(Client(daemon.address), random.Random(rng.random())) for _ in range(4)]
        goal = len(receipts) + rng.randint(30, 90)
        with repeating(*tellers, auditor(Client(daemon.address)), until_killed=True):
            wait_until(lambda: len(receipts) >= goal)
            daemon.kill()
        daemon = start(workers=rng.randint(1, 4))
        assert total(daemon) == 8000
        assert daemon.contents().keys() >= set(receipts)
