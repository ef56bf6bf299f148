"""Watch, as a stock client sees it."""

import concurrent.futures
import signal
import threading
import time

import grpc
import pytest

from harness import (KIB, METRICS, MIB, SANITIZED, SMALL_WINDOW, Client, Code, fails_with,
                     repeating, wait_until)
from protos import get, kv, put, remove

HISTORY = ("--history", "8MiB")
KINDS = {kv.Change.KIND_PUT: "put", kv.Change.KIND_DELETE: "delete",
         kv.Change.KIND_EXPIRE: "expire"}


def begun(client, **fields):
    """A watch from now, and the position at which it began."""
    responses = client.watch(**fields)
    first = next(responses)
    assert first.caught_up and first.position and not first.changes
    return responses, first.position


def take(responses, count):
    changes = []
    while len(changes) < count:
        changes += next(responses).changes
    return [(KINDS[change.kind], change.entry.key, change.entry.value) for change in changes]


@pytest.mark.both_media
def test_each_change_in_the_bounds_comes_once_and_in_order(daemon):
    responses, _ = begun(daemon, prefix=b"w/", end_key=b"w/x")
    names, _ = begun(daemon, start_key=b"w/b", keys_only=True)
    daemon.put(b"other", b"1")
    daemon.put(b"w/a", b"1")
    daemon.txn([remove(b"w/a"), put(b"w/z", b"2"), put(b"w/b", b"3", ttl_millis=50)])
    assert take(responses, 4) == [("put", b"w/a", b"1"), ("delete", b"w/a", b""),
                                  ("put", b"w/b", b"3"), ("expire", b"w/b", b"")]
    assert take(names, 3) == [("put", b"w/z", b""), ("put", b"w/b", b""), ("expire", b"w/b", b"")]


def test_a_quiet_watch_gets_fresh_positions(daemon):
    responses, first = begun(daemon, prefix=b"quiet/")
    daemon.put(b"other", b"1")
    later = next(responses)
    assert later.position not in (b"", first) and not later.changes and not later.caught_up
    assert not next(daemon.watch(resume_after=later.position)).changes


@pytest.mark.parametrize("flags", [(), HISTORY])
def test_a_position_outlasts_a_kill_only_with_history(start, flags):
    daemon = start(flags=flags)
    _, position = begun(daemon)
    daemon.put(b"missed", b"1")
    assert take(daemon.watch(resume_after=position), 1) == [("put", b"missed", b"1")]
    daemon.kill()
    responses = start(flags=flags).watch(resume_after=position)
    if flags:
        assert take(responses, 1) == [("put", b"missed", b"1")]
    else:
        with fails_with(Code.OUT_OF_RANGE, "no history"):
            next(responses)


def test_a_position_means_nothing_after_a_restore(start, pool):
    daemon = start(flags=HISTORY)
    daemon.put(b"key", b"1")
    _, position = begun(daemon)
    backup = pool.folder / "backup"
    assert pool.run("pangolinctl", "--server", daemon.address, "backup", backup).returncode == 0
    daemon.stop()
    pool.path.unlink()
    assert pool.run("pangolin-pool", "restore", backup, pool.path).returncode == 0
    daemon = start(flags=HISTORY)
    daemon.put(b"key", b"2")
    with fails_with(Code.OUT_OF_RANGE):
        next(daemon.watch(resume_after=position))


def test_the_pool_tool_leaves_the_history_alone(start, pool):
    daemon = start(flags=HISTORY)
    _, position = begun(daemon)
    daemon.put(b"missed", b"1")
    daemon.stop()
    assert pool.tool("check", "--repair").returncode == 0
    too_large = pool.run("pangolind", "--pool", pool.path, "--listen", "127.0.0.1:0",
                         "--history", "1GiB")
    assert too_large.returncode == 1 and "no room for the history" in too_large.stderr
    assert take(start(flags=HISTORY).watch(resume_after=position), 1) == [("put", b"missed", b"1")]


def test_bad_requests_are_refused(daemon):
    _, position = begun(daemon)
    with fails_with(Code.INVALID_ARGUMENT, "position"):
        next(daemon.watch(resume_after=b"nonsense"))
    with fails_with(Code.INVALID_ARGUMENT, "either"):
        next(daemon.watch(resume_after=position, with_existing=True))


def test_the_largest_value_reaches_a_watch_though_no_history_holds_it(start, rng):
    daemon = start(size="256MiB", flags=HISTORY)
    responses, _ = begun(daemon)
    value = rng.randbytes(64 * MIB)
    daemon.pipeline([put(b"before", b"1"), put(b"large", value), put(b"after", b"2")])
    same = take(responses, 3) == [("put", b"before", b"1"), ("put", b"large", value),
                                  ("put", b"after", b"2")]
    assert same


def test_watches_that_do_not_read_hold_up_nobody_and_take_bounded_memory(daemon):
    stuck = [begun(Client(daemon.address, SMALL_WINDOW))[0] for _ in range(20)]
    keeping_up, _ = begun(daemon, keys_only=True)
    with daemon.memory_bounded_by(96 * MIB):
        for _ in range(30 if SANITIZED else 100):
            daemon.pipeline([put(b"key", bytes(30 * KIB))] * 100)
            assert len(take(keeping_up, 100)) == 100
    for responses in stuck:
        with fails_with(Code.OUT_OF_RANGE, "too far behind"):
            list(responses)


def test_watches_take_turns_for_memory_and_fail_only_if_there_is_never_enough(start):
    def start_with(limit, stall):
        return start(flags=("--max-bytes-in-flight", limit, "--stall-timeout", stall, *METRICS))

    daemon = start_with("32MiB", "60s")
    watches = [begun(Client(daemon.address, SMALL_WINDOW))[0] for _ in range(5)]
    daemon.put(b"large", bytes(15 * MIB))
    wait_until(lambda: daemon.metrics()['refusals_total{reason="bytes_in_flight"}'] > 0)
    with concurrent.futures.ThreadPoolExecutor(len(watches)) as threads:
        sizes = threads.map(lambda responses: len(take(responses, 1)[0][2]), watches)
        assert list(sizes) == [15 * MIB] * len(watches)
    daemon.stop()
    with fails_with(Code.RESOURCE_EXHAUSTED, "bytes in flight"):
        next(start_with("16MiB", "1s").watch(with_existing=True))


def test_watches_count_as_streams_and_end_with_their_clients_or_the_daemon(start):
    daemon = start(flags=("--max-streams", "2", *METRICS))
    (first, _), (second, _) = begun(daemon), begun(daemon)
    with fails_with(Code.RESOURCE_EXHAUSTED, "streams"):
        next(daemon.watch())
    daemon.put(b"key", b"1")
    assert take(first, 1) == take(second, 1)
    metrics = daemon.metrics()
    assert metrics["watchers"] == metrics["streams"] == metrics["watch_changes_total"] == 2
    assert metrics["watch_buffer_bytes"] > 0
    first.cancel()
    wait_until(lambda: daemon.metrics()["watchers"] == daemon.metrics()["streams"] == 1)
    assert daemon.metrics()['requests_total{method="KvWatch",code="CANCELLED"}'] == 1
    daemon.process.send_signal(signal.SIGTERM)
    with fails_with(Code.UNAVAILABLE, "stopping"):
        list(second)
    daemon.wait_for_clean_exit()


def test_a_watch_ends_when_its_token_is_withdrawn(start, tmp_path):
    tokens = tmp_path / "tokens"
    tokens.write_text("read reader-0123456789abcdef\n")
    tokens.chmod(0o600)
    daemon = start(flags=("--token-file", tokens), token="reader-0123456789abcdef")
    responses, _ = begun(daemon)
    tokens.write_text("read another-0123456789abcdef\n")
    assert daemon.reload()
    with fails_with(Code.UNAUTHENTICATED):
        list(responses)


ACCOUNTS = [b"account/%d" % number for number in range(30)]
TOTAL = 1000 * len(ACCOUNTS)


def balance(amount):
    return b"%-400d" % amount


class Copy:
    """Kept by Watch alone. It may begin again only if it is `forgetful`."""

    def __init__(self, pause, forgetful):
        self.pause, self.forgetful = pause, forgetful
        self.values, self.position, self.checks = {}, b"", 0

    def follow(self, client, until):
        unconfirmed = []
        responses = client.watch(resume_after=self.position, with_existing=not self.position)
        try:
            for response in responses:
                unconfirmed += response.changes
                if response.position:
                    self.confirm(unconfirmed, response.position)
                    if until(response):
                        return True
                time.sleep(self.pause)
        except grpc.RpcError as error:
            if error.code() != Code.OUT_OF_RANGE or not self.forgetful:
                raise
            self.values, self.position = {}, b""
        finally:
            responses.cancel()
        return False

    def confirm(self, changes, position):
        for change in changes:
            old = self.values.pop(change.entry.key, None)
            if change.kind == change.KIND_PUT:
                assert old is None or old.version < change.entry.version
                self.values[change.entry.key] = change.entry
            else:
                assert old is not None
        changes.clear()
        self.position = position
        assert sum(int(self.values[account].value) for account in ACCOUNTS) == TOTAL
        self.checks += 1


@pytest.mark.both_media
@pytest.mark.parametrize("history", ["0", "32MiB"])
def test_a_copy_always_adds_up_under_transfers_kills_and_slow_readers(start, rng, history):
    def transfer():
        accounts = rng.sample(ACCOUNTS, 2)
        olds = [result.get for result in daemon.txn([get(account) for account in accounts])]
        note = b"note/%d" % rng.randrange(600)
        try:
            daemon.txn([*(put(account, balance(int(old.value) + gain), expected_version=old.version)
                          for account, old, gain in zip(accounts, olds, (-7, 7))),
                        rng.choice([remove(note), put(note, b"short")])])
            transfers.release()
        except grpc.RpcError as error:
            if error.code() != Code.ABORTED:
                raise

    def keeper(copy):
        client = Client(daemon.address, SMALL_WINDOW)
        return lambda: copy.follow(client, lambda _: rng.random() < 0.05)

    daemon = start(flags=("--history", history), workers=3)
    daemon.load({account: balance(1000) for account in ACCOUNTS}
                | {b"note/%d" % number: bytes(8 * KIB) for number in range(600)})
    copies = [Copy(pause, forgetful=history == "0") for pause in (0, 0.03)]
    for _ in range(4):
        transfers = threading.Semaphore(0)
        checks = [copy.checks for copy in copies]
        with repeating(transfer, transfer, transfer, *map(keeper, copies), until_killed=True):
            try:
                for _ in range(rng.randrange(50, 200)):
                    assert transfers.acquire(timeout=60)
                wait_until(lambda: all(c.checks > before for c, before in zip(copies, checks)))
            finally:
                daemon.process.kill()
        daemon.kill()
        daemon = start(flags=("--history", history), workers=3)
    stored = {entry.key: entry for entry in daemon.scan()}
    for copy in copies:
        wait_until(lambda copy=copy: copy.follow(daemon, lambda response: response.caught_up))
        assert copy.values == stored
